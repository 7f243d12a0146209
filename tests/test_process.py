"""Progress bars, Ctrl-C, fall-backs and the disk cache."""

import io
import os
import signal
import subprocess
import sys

import pytest
import torch

import torchsub as ts
from torchsub import _progress
from torchsub.kernels import backend as backends
from torchsub.kernels.cpu import threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "patience", "shown"),
    [
        (Terminal, None, -1, True),
        (Terminal, None, 99, False),
        (Terminal, False, -1, False),
        (io.StringIO, None, -1, False),
        (io.StringIO, True, 99, True),
    ],
)
def test_progress(monkeypatch, stream, progress, patience, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "_PATIENCE", patience)
    ts.maximize(ts.Modular([1, 2, 3]), 3, progress=progress)
    assert ("/3" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize("pool", [False, True])
def test_ctrl_c_stops_a_long_kernel_between_short_tasks(monkeypatch, pool):
    if pool:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    done = []

    def task(lane, start, stop):
        done.append(stop - start)
        if len(done) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.spread(task, 100_000, cost=1e6)  # a hundred seconds of work
    assert max(done) <= 50 and sum(done) < 50_000


@pytest.mark.skipif(sys.platform == "win32", reason="this needs POSIX signals")
def test_ctrl_c_reaches_the_caller():
    script = """
import torch, torchsub as ts
ts.maximize(ts.FacilityLocation.from_points(torch.rand(500, 2), device="cpu"), 1)
objective = ts.FacilityLocation.from_points(torch.rand(3_000_000, 2), device="cpu")
import threading; threading.Timer(0.5, print, ["running"], {"flush": True}).start()
ts.maximize(objective, 5, method=ts.Greedy())  # one pass takes a quarter of an hour
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_threads_follow_torch(monkeypatch):
    for count in (1, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        assert threads.lanes_for(1000, 1e6) == count


def test_a_new_process_compiles_nothing(tmp_path):
    script = """
from numba.core import event
import torchsub as ts
with event.install_recorder("numba:compile") as recorder:
    assert ts.maximize(ts.FacilityLocation([[1, 2]], device="cpu"), 1).backend == "numba"
print(len(recorder.buffer))
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    counts = [
        int(subprocess.check_output([sys.executable, "-c", script], env=environment))
        for _ in range(2)
    ]
    assert counts[0] > 0 == counts[1]


@pytest.mark.parametrize(
    ("device", "capability", "reason"),
    [
        ("cuda", (8, 0), "triton could not be imported"),
        ("cuda", (6, 1), "capability 7.5"),
        ("mps", None, "mps devices"),
    ],
)
def test_a_fall_back_is_announced_once(monkeypatch, device, capability, reason):
    def absent(name):
        raise ImportError(f"No module named {name!r}")

    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(backends, "_load", absent)
    monkeypatch.setattr(backends, "_fastest", backends._fastest.__wrapped__)
    backends._fall_back.cache_clear()
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        assert [backends.choose(torch.device(device)).name for _ in range(2)] == ["torch"] * 2
    assert len(caught) == 1
