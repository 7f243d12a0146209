"""Real processes on Gloo, over loopback. The assertions are in sharded_worker.py."""

import os
import subprocess
import sys
from pathlib import Path

import plain
import pytest

import torchsub as ts


@pytest.mark.parametrize(
    ("scenario", "ranks"),
    [
        ("groups+same_results", 3),
        ("faults+large_k+sampled_optimum", 3),
        ("long_runs+files", 2),
        ("killed", 2),
        ("stuck", 2),
    ],
)
@pytest.mark.slow
def test_every_rank_finishes_the_scenario(tmp_path, scenario, ranks):
    command = sys.executable, Path(__file__).with_name("sharded_worker.py"), scenario
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""}
    paths = [str(Path(plain.__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment["PYTHONPATH"] = os.pathsep.join(paths)
    logs, workers = [tmp_path / f"{rank}.log" for rank in range(ranks)], []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                arguments = *command, str(rank), str(ranks), tmp_path
                workers.append(
                    subprocess.Popen(arguments, env=environment, stdout=file, stderr=file)
                )
        survivors = ranks - (scenario in ("killed", "stuck"))
        for worker in workers[:survivors]:
            worker.wait(timeout=300)
        outputs = [log.read_text() for log in logs[:survivors]]
        assert all("finished" in output for output in outputs), "\n".join(outputs)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def test_there_must_be_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        ts.Sharded(ts.Modular([1]))
