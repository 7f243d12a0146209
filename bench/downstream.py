"""The held-out accuracy of models that are trained on subsets.

Each data set is split once into a pool, a validation set and a test set. `recipes` compares ways of
selecting on the validation set. `accuracy` reports the best of them on the test set.

Every subset gets the strength of regularization that suits it best on the validation set, and its
weights are scaled to a mean of 1. So no method gains just by changing that strength.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import _data
import numpy as np
from _report import Report, named, run
from numpy import ndarray
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import torchsub as ts
from torchsub.sklearn import SubsetSelector

SHARES = 0.01, 0.05, 0.2
STRENGTHS = 1, 3, 10, 30, 100, 300  # scikit-learn's C, for rows of about unit length
LEAST_GAINS = {"glosses": 5, "FashionMNIST": 2}  # over stratified random at 1%, in points
Subset = tuple[ndarray, ndarray]  # indices into the pool, and their weights
Way = Callable[[ndarray, ndarray, int, int], Subset]  # from the pool, its classes, k and a seed


class Split(NamedTuple):
    x: ndarray
    y: ndarray


@cache
def splits(name: str, is_quick: bool) -> tuple[Split, Split, Split]:
    """Return the pool, the validation set and the test set."""
    if name == "glosses":
        x, y = _data.glosses(), _data.gloss_classes()
    else:
        images = _data.fashion(60_000)
        x, y = images.vectors.numpy(), images.labels.numpy()
    ends = np.array([40_000, 50_000, 60_000]) // (8 if is_quick else 1)
    parts = np.split(np.random.default_rng(0).permutation(len(x)), ends)[:3]
    if name != "glosses":
        x = PCA(64, random_state=0).fit(x[parts[0]]).transform(x)
    pool, validation, test = (Split(x[part], y[part]) for part in parts)
    return pool, validation, test


def at_random(x: ndarray, y: ndarray, k: int, seed: int) -> Subset:
    return np.random.default_rng(seed).permutation(len(x))[:k], np.ones(k)


def stratified(x: ndarray, y: ndarray, k: int, seed: int) -> Subset:
    """Return a systematic sample of the rows, shuffled within their classes."""
    rng = np.random.default_rng(seed)
    order = np.lexsort((rng.random(len(y)), y))
    return order[((rng.random() + np.arange(k)) * len(y) / k).astype(int)], np.ones(k)


def k_means(x: ndarray, y: ndarray, k: int, seed: int) -> Subset:
    """Cluster each class. Return the row nearest to each centre, weighted by its cluster's size."""
    picks, weights = [], []
    for label, count in zip(*np.unique(y[stratified(x, y, k, seed)[0]], return_counts=True)):
        members = np.flatnonzero(y == label)
        model = KMeans(count, n_init=1, random_state=seed).fit(x[members])
        distances = np.square(x[members] - model.cluster_centers_[model.labels_]).sum(1)
        order = np.lexsort((distances, model.labels_))
        _, firsts, sizes = np.unique(model.labels_[order], return_index=True, return_counts=True)
        picks.append(members[order[firsts]])
        weights.append(sizes)
    return np.concatenate(picks), np.concatenate(weights)


def ours(
    x: ndarray,
    y: ndarray,
    k: int,
    seed: int,
    build: Any = ts.FacilityLocation.from_embeddings,
    by_class: bool = True,
    power: float = 1,
    refines: bool = False,
) -> Subset:
    result = ts.maximize(build(x, groups=y if by_class else None), k, seed=seed)
    result = ts.refine(result) if refines else result
    assert result.weights is not None
    return result.indices.cpu().numpy(), result.weights.cpu().numpy() ** power


def proportional(x: ndarray, y: ndarray, k: int, seed: int) -> Subset:
    selector = SubsetSelector(k, quotas="proportional", random_state=seed).fit(x, y)
    assert selector.weights_ is not None
    return selector.indices_, selector.weights_


RECIPES: dict[str, Way] = {
    "stratified random": stratified,
    "no groups, with weights": partial(ours, by_class=False),
    "groups, no weights": partial(ours, power=0),
    "groups, square roots of the weights": partial(ours, power=0.5),
    "groups, with weights": ours,
    "the same by squared distance": partial(ours, build=ts.FacilityLocation.from_points),
    "the same with proportional quotas": proportional,
    "groups, with weights, refined": partial(ours, refines=True),
}
REPORTED: dict[str, Way] = {
    "Random": at_random,
    "Stratified random": stratified,
    "k-means in each class, weighted": k_means,
    "torchsub": ours,
}


def fitted(pool: Split, subset: Subset, strength: float) -> LogisticRegression:
    indices, weights = subset
    # With more threads, the pools of NumPy, SciPy and scikit-learn compete for the cores.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = LogisticRegression(C=strength, max_iter=300)
        return model.fit(pool.x[indices], pool.y[indices], weights / weights.mean())


def accuracies(
    way: Way, share: float, seeds: int, pool: Split, validation: Split, held_out: Split
) -> ndarray:
    """Return the accuracy in % for each seed. The first seed chooses the regularization.

    Each seed draws its own nine tenths of the pool, so that a deterministic method varies too.
    """
    found, strength = [], None
    for seed in range(seeds):
        own = np.random.default_rng(seed).permutation(len(pool.y))[: len(pool.y) * 9 // 10]
        rows = Split(pool.x[own], pool.y[own])
        subset = way(*rows, round(share * len(own)), seed)
        if strength is None:
            strength = max(STRENGTHS, key=lambda c: fitted(rows, subset, c).score(*validation))
        found.append(100 * fitted(rows, subset, strength).score(*held_out))
    return np.array(found)


def recipes(report: Report) -> None:
    for name in LEAST_GAINS:
        pool, validation, _ = splits(name, report.is_quick)
        for recipe, way in RECIPES.items():
            means = [accuracies(way, s, 3, pool, validation, validation).mean() for s in SHARES]
            detail = ", ".join(f"{mean:.1f}" for mean in means)
            report.check(f"{name}, {recipe}: validation, %", np.mean(means), detail=detail)


def accuracy(report: Report) -> None:
    for name, least_gain in LEAST_GAINS.items():
        data, seeds = splits(name, report.is_quick), report.either(10, 2)
        for share in SHARES:
            found = {title: accuracies(way, share, seeds, *data) for title, way in REPORTED.items()}
            baseline = found["Stratified random"]
            gain = found["torchsub"].mean() - baseline.mean()
            least = least_gain if share == SHARES[0] else -round(baseline.std(ddof=1), 2)
            report.check(f"{name} at {share:.0%}: points over stratified random", gain, low=least)
            cells = {title: f"{x.mean():.1f} ± {x.std(ddof=1):.1f}" for title, x in found.items()}
            report.row("downstream", {"Data": name, "Share": f"{share:.0%}", **cells})
        whole = accuracies(at_random, 1, 1, *data)[0]
        report.row("downstream", {"Data": name, "Share": "all", "Random": f"{whole:.1f}"})


if __name__ == "__main__":
    run(named(recipes, accuracy), __doc__)
