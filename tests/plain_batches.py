"""Plain float64 loops for one problem of `select`, `assign` and `farthest_first`, and bad input."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_similarity

SIMILARITIES = ["cosine", "dot", "gaussian", "precomputed"]


def one_of(options, place):
    """Return the options of one problem of a batch."""
    return {name: None if value is None else value[place] for name, value in options.items()}


def unmasked_matrix(x, similarity="cosine", bandwidth=None, targets=None, mask=None):
    """Return the similarities of the unmasked rows and candidates, and the indices of both."""
    x = np.asarray(x, float)
    size = x.shape[similarity == "precomputed"]
    columns = np.arange(size) if mask is None else np.flatnonzero(mask)
    height = len(x if targets is None else targets)
    rows = columns if targets is None and height == size else np.arange(height)
    if not len(columns):
        return np.empty((len(rows), 0)), rows, columns
    if similarity == "precomputed":
        return x[rows][:, columns], rows, columns
    y, x = x[rows] if targets is None else np.asarray(targets, float), x[columns]
    if similarity == "gaussian":
        square = (bandwidth or 0) ** 2 or cdist(x, x, "sqeuclidean").mean() or 1
        return np.exp(-cdist(y, x, "sqeuclidean") / square), rows, columns
    return cosine_similarity(y, x) if similarity == "cosine" else y @ x.T, rows, columns


def select(
    x,
    k,
    objective="facility_location",
    scores=None,
    weights=None,
    scales=None,
    ridge=1.0,
    diversity=0.5,
    **data,
):
    """Return the picks of greedy, which evaluates each objective from its definition."""
    matrix, rows, columns = unmasked_matrix(x, **data)
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights, float)[rows]
    scores = np.zeros(len(columns)) if scores is None else np.asarray(scores, float)[columns]
    scales = np.ones(len(columns)) if scales is None else np.asarray(scales, float)[columns]

    def log_det(ids):
        return np.linalg.slogdet(matrix[np.ix_(ids, ids)] + ridge * np.eye(len(ids)))[1]

    picks = []
    while len(picks) < min(k, len(columns)):
        largest = matrix[:, picks].max(1, initial=0)
        if objective == "mmr":
            totals = (1 - diversity) * scores - diversity * largest if picks else scores.copy()
        elif objective == "log_determinant":
            gains = np.array([log_det([*picks, e]) for e in range(len(columns))]) - log_det(picks)
            gains[picks] = 0
            totals = scales * gains + scores
        else:
            totals = scales * (weights @ (matrix - largest[:, None]).clip(0)) + scores
        totals[picks] = -np.inf
        picks.append(int((totals >= totals.max() - 1e-13 * abs(totals.max())).argmax()))
    return columns[picks].tolist() + [-1] * (k - len(picks))


def assign(x, indices, weights=None, **data):
    """Return the places, the picks' weights and the similarities."""
    matrix, rows, columns = unmasked_matrix(x, **data)
    size = len(x if data.get("targets") is None else data["targets"])
    places, totals, similarities = np.full(size, -1), np.zeros(len(indices)), np.zeros(size)
    for row, entries in zip(rows, matrix):
        by_index = dict(zip(columns, entries))
        for place in np.argsort(indices, kind="stable"):
            if by_index.get(indices[place], 0) > similarities[row] * (1 + 1e-13):
                places[row], similarities[row] = place, by_index[indices[place]]
        if places[row] >= 0:
            totals[places[row]] += 1 if weights is None else weights[row]
    return places, totals, similarities


def farthest_first(distances, k, initial=(), mask=None, min_distance=None):
    """Return the picks of farthest-first traversal, made one at a time on the full matrix."""
    mask = np.ones(len(distances), bool) if mask is None else np.asarray(mask)
    picks = [int(index) for index in initial if index >= 0 and mask[index]]
    given = len(picks)
    for _ in range(k):
        to_nearest_pick = np.where(mask, distances[:, picks].min(1, initial=np.inf), -np.inf)
        to_nearest_pick[picks] = -np.inf
        if to_nearest_pick.max() <= (-np.inf if min_distance is None else min_distance):
            break
        picks.append(int(to_nearest_pick.argmax()))
    return picks[given:]


def with_bad_value(*shape, value=torch.nan):
    """Return a tensor of ones whose last element is `value`."""
    data = torch.ones(shape)
    data[(-1,) * len(shape)] = value
    return data
