"""One rank of a test job. Usage: sharded_worker.py SCENARIO RANK RANKS FOLDER.

SCENARIO is "killed", "stuck", or the names of some of the functions below, joined by "+". The
process ends after them, so tuning constants are changed without being restored.
"""

import itertools
import os
import signal
import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import plain
import pytest
import torch
import torch.distributed as dist

import torchsub as ts
from torchsub._index.tuning import ASSIGNMENT, IVF
from torchsub._input.tuning import MEMORY
from torchsub._methods.tuning import DISPATCH
from torchsub._objectives.base import oracle_of
from torchsub._optimum.tuning import GRAPH_SWAPS, NEIGHBORHOODS, SAMPLED
from torchsub._oracle.statistics import importance_of
from torchsub._oracle.tuning import PASSES
from torchsub._runs.callback import CALLBACK
from torchsub.datasets import open_vectors

SCENARIO, RANK, RANKS, FOLDER = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4])
ROWS = 30_000
rng = np.random.default_rng(0)
POINTS = rng.normal(size=(12, 2))[rng.integers(0, 12, ROWS)] * 5 + rng.normal(size=(ROWS, 2))
MATRIX = rng.random((ROWS, 30)) * (rng.random((ROWS, 30)) < np.linspace(0.02, 0.3, 30))
WEIGHTS = rng.integers(1, 4, ROWS)
# This rank's rows. The shards are uneven, and with three ranks the middle one is empty.
LOCAL_ROWS = slice(*{2: [0, 7000, ROWS], 3: [0, 7000, 7000, ROWS]}[RANKS][RANK : RANK + 2])
BUILDERS = [
    lambda rows: ts.FacilityLocation.from_points(POINTS[rows], POINTS[:30], weights=WEIGHTS[rows]),
    lambda rows: ts.Coverage(torch.tensor(MATRIX[rows]).to_sparse()),
    lambda rows: 0.5 * ts.ConcaveSum(MATRIX[rows]) + plain.Favourite(MATRIX[rows]),
]


def groups():
    """Groups, minimums and curves give the results of a single process."""
    labels = np.arange(ROWS) // 6000  # so that each rank lacks some groups
    sites, fair = slice(0, ROWS, 500), ts.Partition(np.arange(60) % 2, None, minimum={1: 7})
    for build in (ts.FacilityLocation.from_points, ts.FacilityLocation.from_embeddings):
        whole, local = (
            build(POINTS[rows], POINTS[sites], groups=(labels[rows], labels[sites]))
            for rows in (slice(None), LOCAL_ROWS)
        )
        ours, single = (ts.maximize(f, 9, constraint=fair) for f in (ts.Sharded(local), whole))
        assert ours.indices.tolist() == single.indices.tolist()
        assert ours.weights.tolist() == single.weights.tolist()
        assert ours.cost == pytest.approx(single.cost)
        for a, b in zip(ours.curve(seed=0), single.curve(seed=0)):
            assert a.tolist() == pytest.approx(b.tolist())


def same_results():
    """Sharded objectives give the results of a single process."""
    vars(DISPATCH).update(tiny_pass_time=0)
    for build in BUILDERS:
        whole, sharded = build(slice(None)), ts.Sharded(build(LOCAL_ROWS))
        assert sharded.shape == whole.shape
        for limit in ("none", "both", "knapsack"):
            constraint = plain.constraint(limit, np.random.default_rng(1), 30)[0]
            for method in plain.METHODS[:4] if limit == "both" else plain.METHODS[:1]:
                ours, single = (
                    ts.maximize(f, 5, method=method, constraint=constraint, seed=0)
                    for f in (sharded, whole)
                )
                assert ours.indices.tolist() == single.indices.tolist()
                assert ours.oracle_calls == single.oracle_calls
            assert (ours.value, ours.cost) == pytest.approx((single.value, single.cost))
            assert ours.gains.tolist() == pytest.approx(single.gains.tolist())
        assert ours.weights is None or ours.weights.tolist() == single.weights.tolist()

        assert importance_of(oracle_of(sharded)).total == pytest.approx(
            importance_of(oracle_of(whole)).total
        )
        assert ts.smoothness(sharded).model2 == pytest.approx(ts.smoothness(whole).model2)
        for method in [ts.Adaptive(0.3), *plain.METHODS[5::4]]:
            ours, single = (
                [ts.maximize(f, 5, method=method, seed=seed) for seed in range(4)]
                for f in (sharded, whole)
            )
            assert gather(ours[0].indices.tolist()) == [ours[0].indices.tolist()] * RANKS
            assert sum(r.value for r in ours) == pytest.approx(
                sum(r.value for r in single), rel=0.02
            )

        ours, single = (
            ts.maximize(f, 4, method=ts.Greedy(ts.Stochastic(0.9)), seed=1)
            for f in (sharded, whole)
        )
        ours, single = (ts.refine(result, 2, seed=0) for result in (ours, single))
        assert ours.value == pytest.approx(single.value)
        bounds = [ts.certify(result, steps=10).upper_bound for result in (ours, single)]
        assert bounds[0] == pytest.approx(bounds[1], rel=1e-4)
        ours, single = (
            ts.maximize(f + ts.Modular(100 * np.arange(30)), target=0.9 * single.value)
            for f in (sharded, whole)
        )
        assert ours.indices.tolist() == single.indices.tolist()

    far = POINTS.copy()
    far[-3:] += 1000  # on the last rank only
    candidates = far[-30:]
    uneven = ts.Sharded(
        ts.FacilityLocation.from_points(far[LOCAL_ROWS], np.tile(candidates, (20, 1)))
    )
    assert (ts.maximize(uneven, 3, method=ts.Adaptive(0.5), seed=0).indices % 30 >= 27).any()

    roads = np.where(MATRIX[:, :9] > 0.2, MATRIX[:, :9], np.inf)
    roads[:7000] = 1000 * rng.random((7000, 9))  # on the first rank: all finite, and the longest
    vectors = np.eye(90, dtype="f4") * np.float32(0.3)  # all tied, and in float32
    for build, data, local in (
        (ts.FacilityLocation.from_distances, roads, LOCAL_ROWS),
        (lambda x: ts.FacilityLocation.from_points(x, vectors), vectors, slice(RANK, None, RANKS)),
    ):
        ours, single = (ts.maximize(f, 3) for f in (ts.Sharded(build(data[local])), build(data)))
        assert ours.indices.tolist() == single.indices.tolist()
        assert (ours.value, ours.cost) == pytest.approx((single.value, single.cost))
        assert ts.refine(ours).indices.tolist() == ts.refine(single).indices.tolist()
        assert ts.certify(ours, steps=0).ratio == pytest.approx(ts.certify(single, steps=0).ratio)

    torch.manual_seed(RANK)
    drawn = ts.maximize(sharded, 1, method=ts.MiniBatch(batch_size=2000))
    assert gather(drawn.seed) == [drawn.seed] * RANKS
    assert drawn.oracle_calls == pytest.approx(2000 * 30, rel=0.1)  # of all ranks together
    equal_shards = ts.Sharded(ts.FacilityLocation.from_points(POINTS, POINTS[:30]))
    result = ts.maximize(equal_shards, 1, method=ts.MiniBatch(0.01), seed=0)
    (sample,) = result._trace.gains[0].pending
    assert len(set(gather(tuple(sample.ids.tolist())))) == RANKS  # each rank draws its own rows


def large_k():
    """Large k and its swap search work on shards, and so do mixtures of several kinds of part."""
    for dimensions in (2, 20):
        x = plain.blobs(9000, dimensions)
        candidates = x[:2100]
        # The first rank's rows are the candidates themselves.
        local = x[LOCAL_ROWS] if RANK else candidates
        whole = ts.FacilityLocation.from_points(np.vstack(gather(local)), candidates)
        sharded = ts.Sharded(ts.FacilityLocation.from_points(local, candidates if RANK else None))
        ours = ts.maximize(sharded, 120, method=ts.Adaptive(), seed=0)
        vars(NEIGHBORHOODS).update(max_table_size=0)
        better = ts.refine(ours)
        assert gather(better.indices.tolist()) == [better.indices.tolist()] * RANKS
        assert ours.cost == pytest.approx(ts.evaluate(whole, ours.indices).cost)
        assert better.cost < ours.cost < 1.02 * ts.maximize(whole, 120, method=ts.Greedy()).cost

    def mixed(wrap, rows):
        options = {"similarity": "gaussian", "query": x[:30], "known": x[-3:]}
        parts = ts.FacilityLocation.from_embeddings(rows, x[:50], **options)
        parts += ts.Coverage.from_points(rows, x[:50], radius=5)
        return wrap(parts) + 900 * ts.LogDeterminant.from_embeddings(x[:50], ridge=0.5)

    both = mixed(ts.Sharded, x[LOCAL_ROWS]), mixed(lambda f: f, x)
    ours, single = (ts.refine(ts.maximize(f, 4)) for f in both)
    assert ours.indices.tolist() == single.indices.tolist()
    assert ts.certify(ours).upper_bound == pytest.approx(ts.certify(single).upper_bound)
    with pytest.raises(ValueError, match="add it outside"):
        ts.Sharded(ts.GraphCut(np.eye(3)))


def sampled_optimum():
    """`refine` and `certify` work on samples of the shards, and with a target."""
    whole, sharded = BUILDERS[0](slice(None)), ts.Sharded(BUILDERS[0](LOCAL_ROWS))
    start, best = ts.evaluate(sharded, range(5)), ts.refine(ts.maximize(whole, 5), 4, seed=0)
    vars(PASSES).update(slow_pass_time=0)
    vars(GRAPH_SWAPS).update(max_unsampled_rows=0)
    vars(GRAPH_SWAPS).update(sample_rows=4000)
    vars(SAMPLED).update(sample_rows=6000, max_pool_rows=20_000)
    better = ts.refine(start, 4, seed=0)
    certificate = ts.certify(better, steps=30, confidence=0.999, seed=0)
    assert (
        gather((better.indices.tolist(), certificate))
        == [(better.indices.tolist(), certificate)] * RANKS
    )
    assert 0.85 < certificate.cost_lower_bound / best.cost < 1
    assert 1 - 1e-12 < better.cost / best.cost < 1.02  # the ranks add up in another order

    covers = ts.Sharded(ts.Coverage(MATRIX[LOCAL_ROWS])), ts.Coverage(MATRIX)
    options = {"target": 0.8 * ROWS, "constraint": ts.Knapsack(np.arange(30) % 7 + 1, np.inf)}
    ours, single = (ts.refine(ts.maximize(f, **options)) for f in covers)
    assert ours.indices.tolist() == single.indices.tolist()
    bounds = [ts.certify(result, steps=10).spend_lower_bound for result in (ours, single)]
    assert bounds[0] == bounds[1] > 0


def gather(value):
    """Return every rank's value."""
    values = [None] * RANKS
    dist.all_gather_object(values, value)
    return values


def faults():
    """An error on one rank, or a disagreement between ranks, is raised on all."""
    is_last = RANK == RANKS - 1
    good = ts.Sharded(ts.Coverage(MATRIX[LOCAL_ROWS]))
    invalid = MATRIX[:50].copy()
    invalid[7, 3] = np.nan if is_last else 0
    np.save(FOLDER / f"{RANK}.npy", invalid)
    mapped = ts.Sharded(ts.Coverage(np.load(FOLDER / f"{RANK}.npy", mmap_mode="r")))
    np.save(FOLDER / f"far{RANK}.npy", np.nan_to_num(invalid, nan=np.inf))
    far = ts.FacilityLocation.from_distances(np.load(FOLDER / f"far{RANK}.npy", mmap_mode="r"))
    for message, call in {
        "must be known on building": lambda: ts.maximize(ts.Sharded(far), 2),
        "disagree on labels": lambda: ts.Sharded(ts.Coverage.from_edges([0], ["ab"[is_last]])),
        "disagree on exclude": lambda: ts.maximize(good, 2, exclude=[int(is_last)]),
        "disagree on n": lambda: ts.Sharded(ts.Coverage(MATRIX[LOCAL_ROWS, is_last:])),
        "disagree on objective": lambda: ts.Sharded(
            (ts.Coverage if is_last else ts.ConcaveSum)(MATRIX)
        ),
        "same candidates=": lambda: ts.Sharded(
            ts.FacilityLocation.from_points(POINTS[RANK : RANK + 9])
        ),
        "disagree on k": lambda: ts.maximize(good, 2 + is_last),
        "disagree on method": lambda: ts.maximize(
            good, 2, method=ts.MiniBatch(0.5) if is_last else None
        ),
        "disagree on constraint": lambda: ts.maximize(
            good, constraint=ts.Knapsack([1 + is_last] * 30, 4)
        ),
        "k=99 exceeds": lambda: ts.maximize(good, 99 if is_last else 2),
        r"similarity\[7, 3\] is nan": lambda: ts.Sharded(ts.FacilityLocation(invalid)),
        r"incidence\[7, 3\] is nan": lambda: ts.maximize(mapped, 2),
        "must be a matrix": lambda: ts.Sharded(
            lambda: ts.Coverage(MATRIX[0] if is_last else MATRIX)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(RuntimeError, match="different calls"):
        good.value([0]) if is_last else ts.maximize(good, 2)
    assert len(ts.maximize(good, 2).indices) == 2  # the group is still usable


def long_runs():
    """Ranks call back together, and Ctrl-C on any of them gives all the same result."""
    whole, sharded = BUILDERS[0](slice(None)), ts.Sharded(BUILDERS[0](LOCAL_ROWS))
    expected, values = ts.maximize(whole, 5).indices.tolist(), []
    for interval, calls in ((1e6 * RANK, 0), (0, 5)):  # at first, the ranks' clocks disagree
        vars(CALLBACK).update(interval=interval)
        ts.maximize(sharded, 5, callback=lambda picks: values.append(sharded.value(picks)))
        assert len(values) == calls

    def check_interrupted(**options):
        with pytest.raises(KeyboardInterrupt) as caught:
            ts.maximize(sharded, 5, seed=0, **options)
        result = caught.value.result
        picks = result.indices.tolist()
        assert gather((picks, result.oracle_calls)) == [(picks, result.oracle_calls)] * RANKS
        assert picks == expected[: len(picks)] and len(result.estimated_gains) == len(picks)
        assert result.cost == pytest.approx(ts.evaluate(whole, picks).cost)
        return len(picks)

    def interrupt(picks):
        if len(picks) == 2:
            signal.raise_signal(signal.SIGINT)

    assert check_interrupted(callback=interrupt) == 2
    assert check_interrupted(callback=interrupt if RANK else None) == 2

    # The signal arrives inside an all-reduce, on one rank or at different times on both.
    all_reduce, sizes = dist.all_reduce, set()
    for stop in range(4, 16):
        for stops in ((stop, None), (None, stop), (stop, stop + 1)):
            counter = itertools.count()

            def signalled(*arguments, counter=counter, stop=stops[RANK], **options):
                all_reduce(*arguments, **options)
                if next(counter) == stop:
                    signal.raise_signal(signal.SIGINT)

            dist.all_reduce = signalled
            sizes.add(check_interrupted())
    dist.all_reduce = all_reduce
    assert len(sizes) > 2 and ts.maximize(sharded, 5).indices.tolist() == expected


def files():
    """Ranks read their rows and all candidates in place, from the same files."""
    vars(MEMORY).update(max_widened_bytes=1)
    vars(ASSIGNMENT).update(min_picks=1, min_rows=4096)
    vars(IVF).update(probe_time=0)
    x = (plain.blobs(9000, 8) @ np.random.default_rng(0).normal(size=(8, 64))).astype("f2")
    for number, part in enumerate(np.array_split(x, 5) if RANK == 0 else ()):
        np.save(FOLDER / f"{number}.npy", part)
    dist.barrier()
    vectors = open_vectors(str(FOLDER / "*.npy"))
    local, rows = vectors.shard(RANKS, RANK), slice(4500 * RANK, 4500 * (RANK + 1))
    assert local.parts[-RANK].data_ptr() == vectors.parts[-RANK].data_ptr()

    ours = ts.maximize(
        ts.Sharded(ts.FacilityLocation.from_points(local, vectors)), 900, method=ts.Adaptive()
    )
    whole = ts.FacilityLocation.from_points(x.astype(float))
    single = ts.evaluate(whole, ours.indices)
    assert ours.cost == pytest.approx(single.cost)
    assert ours.cost < 1.02 * ts.maximize(whole, 900, method=ts.Greedy()).cost
    assert ours.assign().places.tolist() == single.assign().places[rows].tolist()
    assert ours.assign().weights.tolist() == single.weights.tolist()
    found = ours.assign(recall=0.7)
    hits = gather(int((found.places == single.assign().places[rows]).sum()))
    assert 0.7 < found.recall < 1 and found.recall == pytest.approx(sum(hits) / 9000, abs=0.02)
    assert found.weights.sum() == 9000
    vars(PASSES).update(slow_pass_time=0)
    bounds = (ts.certify(each, steps=60).cost_lower_bound for each in (ours, single))
    assert next(bounds) == pytest.approx(next(bounds), rel=0.01)


def lost_rank():
    """The other ranks raise if the last one is killed or hangs."""

    class Failing(plain.Favourite):
        def add(self, *arguments):
            if RANK == RANKS - 1:
                os.kill(os.getpid(), signal.SIGKILL) if SCENARIO == "killed" else time.sleep(600)
            return super().add(*arguments)

    dist.barrier()
    group = dist.new_group(timeout=timedelta(seconds=5))
    with pytest.raises(RuntimeError, match="lost contact"):
        ts.maximize(ts.Sharded(Failing(MATRIX[:100]), group), 3)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(RANK)  # ranks must agree on a seed, even where their generators differ
    dist.init_process_group(
        "gloo", (FOLDER / "store").as_uri(), timedelta(seconds=240), RANKS, RANK
    )
    functions = groups, same_results, faults, large_k, sampled_optimum, long_runs, files
    scenarios = {function.__name__: function for function in functions}
    for scenario in SCENARIO.split("+"):  # several in one job save the time of starting it
        scenarios.get(scenario, lost_rank)()
    print("finished", flush=True)
    os._exit(0)  # a broken group cannot be shut down cleanly
