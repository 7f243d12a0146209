"""The sampler against the paper's definitions, and oracle calls against their formulas."""

import math

import numpy as np
import plain
import pytest
import torch

import torchsub as ts
from torchsub import _sampling
from torchsub._batch import Batch, offset_of


def skewed():
    rng = np.random.default_rng(0)
    matrix = rng.random((60, 5)) ** 3 * rng.random((60, 1)) ** 2
    matrix[7], matrix[:, 2] = 0, 0
    weights = rng.integers(1, 4, 60)
    terms = matrix[:, [0, 1, 3, 4]] * weights[:, None]
    return ts.FacilityLocation(matrix, weights=weights), (terms / terms.sum(0)).max(1)


@pytest.mark.parametrize("weighted", [False, True])
def test_rows_are_drawn_independently_with_probability_alpha_i(weighted):
    (objective, p), draws, rng = skewed(), 6000, np.random.default_rng(1)
    chances = np.minimum(1, 15 * (p if weighted else np.full(60, 1 / 60)))
    assert not weighted or (chances.max() == 1 and chances.min() == 0)
    sampler = (_sampling.Weighted if weighted else _sampling.Uniform)(objective, 15)
    kept = np.zeros((draws, 60))
    for row in kept:
        (share,) = sampler.draw(rng)
        np.add.at(row, share.ids.numpy(), 1)
        weights = share.factor * (1 if share.boost is None else share.boost.numpy())
        np.testing.assert_allclose(weights * chances[share.ids.numpy()], 1)
    variances = chances * (1 - chances)
    assert (np.abs(kept.mean(0) - chances) <= 4 * np.sqrt(variances / draws)).all()
    assert kept.sum(1).var() == pytest.approx(variances.sum(), rel=0.1)  # not a fixed-size sample


def test_a_draw_does_not_walk_the_rows():
    ids = _sampling.bernoulli_ids(10**15, 1e-12, np.random.default_rng(0))
    assert 850 < len(ids) < 1150
    assert (np.diff(ids) > 0).all() and 0.99e15 < ids[-1] < 1e15


@pytest.mark.parametrize("sampler", [_sampling.Uniform, _sampling.Weighted])
@pytest.mark.parametrize("kind", ["facility", "points", "sqrt", "mixture"])
def test_estimates_are_unbiased(kind, sampler):
    rng = np.random.default_rng(2)
    objective, f = plain.instance(kind, rng, 80, 6, weighted=True)
    sampler, estimates = sampler(objective, 15), []
    for _ in range(800):
        batch = Batch(objective, sampler.draw(rng))
        first = batch.gains() + offset_of(objective, batch.sample)
        batch.follow(torch.tensor([5]))
        estimates.append([*first.tolist(), *batch.gains()[:5].tolist()])
    truth = [f([e]) for e in range(6)] + [f([5, e]) - f([5]) for e in range(5)]
    errors = np.std(estimates, 0) / math.sqrt(len(estimates))
    assert (errors > 0).all() and (np.abs(np.mean(estimates, 0) - truth) < 4 * errors).all()


def test_importance_is_the_papers(backend):
    objective, p = skewed()
    np.testing.assert_allclose(_sampling.importance_of(objective).by_part[0], p)
    distances = np.random.default_rng(3).random((30, 4))
    terms = distances.max(1, keepdims=True) - distances
    found = _sampling.importance_of(ts.FacilityLocation.from_distances(distances))
    np.testing.assert_allclose(found.by_part[0], (terms / terms.sum(0)).max(1))


@pytest.mark.parametrize("kind", plain.KINDS)
def test_importance_sums_to_at_most_n(backend, kind):
    objective, _ = plain.instance(kind, np.random.default_rng(4), 50, 7, "sparse", weighted=True)
    assert 0.5 < _sampling.importance_of(objective).total <= 7
    assert _sampling.importance_of(ts.Coverage(np.eye(7))).total == 7


def test_oracle_calls_match_the_formulas(backend, monkeypatch):
    objective, sizes = ts.FacilityLocation(np.random.default_rng(5).random((200, 30))), []
    draw = _sampling.Sampler.draw

    def watched(self, rng):
        sample = draw(self, rng)
        sizes.append(len(sample[0].ids))
        return sample

    monkeypatch.setattr(_sampling.Sampler, "draw", watched)
    left = np.array([30, 29, 28, 27])

    def run(method, **options):
        sizes.clear()
        return ts.maximize(objective, 4, method=method, seed=0, **options)

    assert run(ts.Greedy("full")).oracle_calls == 200 * left.sum()
    assert (
        run(ts.Greedy("full"), constraint=ts.Partition(np.arange(30) % 3, 1)).oracle_calls
        == 200 * 60
    )
    assert run(ts.Greedy(ts.Stochastic(0.1))).oracle_calls == 200 * 4 * math.ceil(
        30 / 4 * math.log(10)
    )
    assert run(ts.MiniBatch(0.2)).oracle_calls == left @ sizes
    assert run(ts.Sparsifier(0.2)).oracle_calls == sizes[0] * left.sum() and len(sizes) == 1
    assert run(ts.MiniBatch(0.2)).preprocessing_calls == 0
    assert [run(ts.MiniBatch(0.2, "weighted")).preprocessing_calls for _ in range(2)] == [6000, 0]


@pytest.mark.parametrize("method", plain.METHODS, ids=str)
def test_oracle_calls_are_those_really_made(backend, no_shortcuts, method):
    objective = plain.Favourite(np.random.default_rng(6).random((300, 25)))
    _sampling.importance_of(objective)
    objective.asked = 0
    result = ts.maximize(
        objective, 6, method=method, constraint=ts.Partition(np.arange(25) % 4, 2), seed=0
    )
    assert result.oracle_calls == objective.asked  # so nothing was reported unasked, either


def test_updates_and_lazy_blocks_save_calls(backend):
    objective = ts.FacilityLocation.from_points(np.random.default_rng(7).random((600, 2)))
    auto, full, lazy = (ts.maximize(objective, 40, method=method) for method in plain.EXACT[:3])
    assert auto.indices.tolist() == full.indices.tolist() == lazy.indices.tolist()
    assert auto.oracle_calls < full.oracle_calls / 5 and lazy.oracle_calls < full.oracle_calls / 3


def test_updates_survive_cancellation(backend, no_shortcuts):
    rng = np.random.default_rng(8)
    matrix = rng.random((50, 30))
    matrix[0] = 1e17  # once this row is served, every running gain has lost all its digits
    matrix[0, 1:] -= 1e5
    objective = ts.FacilityLocation(matrix)
    auto, full = (ts.maximize(objective, 10, method=method) for method in plain.EXACT[:2])
    assert auto.indices.tolist() == full.indices.tolist()


@pytest.mark.parametrize("sampling", ["uniform", "weighted"])
def test_the_three_sizes_agree(sampling):
    objective = ts.FacilityLocation(np.random.default_rng(9).random((500, 9)))
    mass = _sampling.importance_of(objective).total if sampling == "weighted" else 1
    sizes = {"fraction": 0.1, "batch_size": 50, "alpha": 50 / mass}
    runs = [
        ts.maximize(objective, 5, method=ts.MiniBatch(sampling=sampling, **{n: v}), seed=0)
        for n, v in sizes.items()
    ]
    assert len({run.oracle_calls for run in runs}) == 1
    assert runs[0].oracle_calls == pytest.approx(50 * 35, rel=0.2)
