"""Memory limits, memory maps, the default method, and `Adaptive`."""

import tracemalloc

import numpy as np
import plain
import pytest
import torch

import torchsub as ts
from torchsub._entries import streams
from torchsub._input import memory
from torchsub._methods import focus
from torchsub._methods.base import Run
from torchsub._objectives import fused, fused_terms
from torchsub._problem import posed
from torchsub.kernels.sources import Dense

from_points = ts.FacilityLocation.from_points
BUILDERS = [
    from_points,
    ts.FacilityLocation.from_distances,
    ts.FacilityLocation,
    ts.Coverage,
    ts.ConcaveSum,
]


def mapped(folder, array):
    np.save(folder / "data.npy", array)
    return np.load(folder / "data.npy", mmap_mode="r")


def blobs(size, dimensions, seed=0):
    rng = np.random.default_rng(seed)
    return (
        3 * rng.normal(size=(25, dimensions))[rng.integers(0, 25, size)]
        + rng.normal(size=(size, dimensions))
    ).astype("f4")


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize("method", [*plain.METHODS[:6], ts.Sparsifier(0.5, "weighted")], ids=str)
def test_a_memory_map_gives_the_same_answer(
    backend, no_shortcuts, monkeypatch, tmp_path, build, method
):
    monkeypatch.setattr(fused, "_STREAMED_ROWS", 25)
    data = np.random.default_rng(0).integers(0, 3, (60, 9)).astype(">i2")
    ours, theirs = (
        ts.maximize(build(x), 4, method=method, seed=0) for x in (mapped(tmp_path, data), data)
    )
    assert ours.indices.tolist() == theirs.indices.tolist()
    assert ours.gains.tolist() == pytest.approx(theirs.gains.tolist())
    assert (ours.value, ours.cost) == pytest.approx((theirs.value, theirs.cost))


@pytest.mark.parametrize("points", [True, False])
def test_uniform_sampling_reads_and_checks_only_its_rows(backend, monkeypatch, tmp_path, points):
    data, seen, read = np.abs(blobs(100_000, 3)), [], streams.Stream.read
    data[77_777, 2] = np.nan
    monkeypatch.setattr(streams.Stream, "read", lambda *a: seen.append(len(a[2])) or read(*a))
    objective = (
        from_points(mapped(tmp_path, data), data[:9])
        if points
        else ts.ConcaveSum(mapped(tmp_path, data))
    )
    assert not seen
    result = ts.maximize(objective, 3, method=ts.MiniBatch(batch_size=100), seed=0)
    assert len(seen) == 3 and sum(seen) < 400
    with pytest.raises(ValueError, match=r"\[77777, 2\] is nan"):
        _ = result.value


def test_a_matrix_too_large_for_the_device_stays_on_the_host(backend, monkeypatch):
    data = np.abs(blobs(500, 9))
    resident = ts.FacilityLocation(data)
    monkeypatch.setattr(fused.Fused, "_can_hold", lambda *_: False)
    streamed = ts.FacilityLocation(data)
    assert streamed._source.data.device.type == "cpu"
    for method in plain.METHODS[:6]:
        ours, theirs = (ts.maximize(f, 5, method=method, seed=0) for f in (streamed, resident))
        assert ours.indices.tolist() == theirs.indices.tolist()


@pytest.mark.parametrize(
    "method", [*plain.METHODS[:6], ts.Sparsifier(0.9, "weighted", "lazy")], ids=str
)
def test_every_method_works_without_the_matrix_or_the_state(backend, method):
    x = blobs(30_000, 24)
    tight, roomy = from_points(x, x[:40], memory_limit=1 << 20), from_points(x, x[:40])
    ours, theirs = (ts.maximize(f, 4, method=method, seed=0) for f in (tight, roomy))
    assert ours.indices.tolist() == theirs.indices.tolist()
    assert ours.value == pytest.approx(theirs.value)
    assert not isinstance(tight._source, Dense)


def test_the_matrix_is_stored_only_where_it_pays(backend):
    vectors, plane = from_points(blobs(300, 50)), from_points(blobs(300, 2))
    ts.maximize(vectors, 5, method=ts.MiniBatch(0.1))
    assert not isinstance(vectors._source, Dense)
    for objective in (vectors, plane):
        ts.maximize(objective, 5)
    assert isinstance(vectors._source, Dense) and not isinstance(plane._source, Dense)


@pytest.mark.parametrize("shape", [(3000, 3000, 32), (400_000, 50, 2)])
def test_the_limit_bounds_working_memory(shape):
    x = blobs(shape[0], shape[2])

    def run():
        return ts.maximize(
            from_points(x, x[: shape[1]], memory_limit=4e6), 5, method=ts.Greedy()
        ).cost

    run()  # compile first
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1e4 < peak < 4e6


def test_what_cannot_fit_is_refused(backend):
    x = blobs(20_000, 30)
    with pytest.raises(MemoryError, match=r"needs \d\.\d MB .* allows 2.0 MB.*fewer candidates"):
        ts.maximize(from_points(x, memory_limit=2e6), 5)
    with pytest.raises(MemoryError, match="fewer neighbors"):
        from_points(x, neighbors=5000, memory_limit=1e8)


def test_the_default_method(backend, tmp_path):
    assert ts.maximize(ts.FacilityLocation(np.eye(3)), 1).method == ts.Greedy()
    assert ts.maximize(from_points(blobs(500, 50)), 1).method == ts.Greedy()
    assert ts.maximize(from_points(blobs(100_000, 2)), 0).method == ts.Adaptive()


def test_adaptive_is_close_to_exact_for_fewer_calls(backend):
    x = blobs(150_000, 2)
    objective = from_points(x, x[:200])
    exact = ts.maximize(objective, 8, method=ts.Greedy())
    result = ts.maximize(objective, 8, method=ts.Adaptive(), seed=0)
    assert result.cost < 1.02 * exact.cost
    assert result.oracle_calls < exact.oracle_calls / 4
    assert result.estimated_gains.tolist() == pytest.approx(result.gains.tolist(), rel=0.15)
    assert (
        ts.maximize(objective, 8, method=ts.Adaptive(0)).indices.tolist() == exact.indices.tolist()
    )


def test_adaptive_draws_more_rows_when_a_sample_shows_no_gain(backend):
    columns = np.zeros(400_000, int)
    columns[[5, 250_000, 399_999]] = [70, 80, 90]
    objective = ts.Coverage.from_edges(np.arange(400_000), columns)
    result = ts.maximize(objective, 4, method=ts.Adaptive(0.5), seed=0)
    assert sorted(result.indices.tolist()) == [0, 70, 80, 90]


@pytest.mark.parametrize("pool", [1 << 20, 1])
def test_adaptive_finds_the_few_rows_that_matter(backend, monkeypatch, pool):
    monkeypatch.setattr(focus, "_POOL_ROWS", pool)  # at 1, the pool is itself a sample
    rng, method = np.random.default_rng(0), ts.Adaptive(0.5)
    x = rng.normal(size=(200_000, 2))
    x[:40] += np.repeat([[300, 0], [0, 300], [-300, 0], [0, -300]], 10, 0)
    weights = np.ones(len(x))
    weights[:40] = 1e4
    for objective in (
        from_points(x, x[:400]),
        from_points(x / 50, x[:400] / 50, "manhattan", weights=weights),
    ):
        exact = ts.maximize(objective, 7, method=ts.Greedy())
        for seed in range(3):
            assert ts.maximize(objective, 7, method=method, seed=seed).cost < 1.3 * exact.cost
        assert (
            ts.maximize(objective, 7, method=ts.Sparsifier(batch_size=1000), seed=0).cost
            > 3 * exact.cost
        )


def test_leaning_samples_are_unbiased():
    x = np.random.default_rng(1).standard_t(2, (20_000, 2))
    objective, picks = from_points(x, x[:9]), torch.tensor([0])
    run = Run(posed(objective, 3, None, (), None, None), 0, absolute=False)
    leaning, estimates = focus.Focus(run, 200), []
    assert leaning.shifts(picks, 200)
    for _ in range(500):
        batch = run.batch(leaning.draw(200))
        batch.follow(picks)
        estimates.append(batch.gains()[1:].numpy())
    truth = [objective.value([0, e]) - objective.value([0]) for e in range(1, 9)]
    assert (np.abs(np.mean(estimates, 0) - truth) < 4 * np.std(estimates, 0) / 500**0.5).all()


def test_lazy_search_may_copy_the_matrix_by_columns(monkeypatch):
    monkeypatch.setattr(fused_terms, "_CACHE_BYTES", 0)
    distances = np.random.default_rng(2).random((131, 150))
    objective, copies = ts.FacilityLocation.from_distances(distances), []
    monkeypatch.setattr(
        fused_terms,
        "Rows",
        lambda *a, rows=fused_terms.Rows: copies.append(a == (150,)) or rows(*a),
    )
    lazy, full = (
        ts.maximize(objective, 30, method=ts.Greedy(search)) for search in ("lazy", "full")
    )
    assert sum(copies) == 1
    assert lazy.indices.tolist() == full.indices.tolist()


def test_a_tiny_limit_counts_as_one_mebibyte():
    with pytest.warns(UserWarning, match="memory_limit=8 is in bytes"):
        tiny = from_points(blobs(50, 2), memory_limit=8)
    assert tiny._budget == from_points(blobs(50, 2), memory_limit=1 << 20)._budget


def test_too_many_sets_get_a_way_out_that_applies(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda device: 0)
    with pytest.raises(MemoryError, match="Free some memory, or number the candidates"):
        ts.maximize(ts.Coverage.from_edges([0], [10**6]), 1)
