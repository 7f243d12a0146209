"""Labels are kept, and vectors are matched by them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import torchsub as ts

from_points, from_distances = ts.FacilityLocation.from_points, ts.FacilityLocation.from_distances
pytestmark = pytest.mark.usefixtures("backend")
rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.random((8, 6)), index=list("stuvwxyz"), columns=list("ABCDEF"))
BY_ROW, BY_COLUMN = (
    pd.Series(rng.random(8) ** 3, FRAME.index),
    pd.Series(rng.random(6), FRAME.columns),
)
SHUFFLES = [lambda series: series[::-1], lambda series: series[::-1].to_dict()]


def test_weights_follow_their_labels():
    distances = pd.DataFrame([[1, 5], [9, 1]], index=["a", "b"])
    result = ts.maximize(from_distances(distances, weights=pd.Series({"b": 100, "a": 1})), 1)
    assert (result.indices.tolist(), result.cost) == ([1], 105)
    for weights in (pd.Series([100, 1]), pd.Series([100, 1], ["b", "b"])):  # these name no rows
        assert ts.maximize(from_distances(distances, weights=weights), 1).cost == 109


USES = {
    "weights": lambda row, _: (ts.FacilityLocation(FRAME, weights=row(BY_ROW)), None),
    "points": lambda row, _: (from_points(FRAME, weights=row(BY_ROW)), None),
    "cap": lambda row, _: (ts.SaturatedCoverage(FRAME, row(1 + 3 * BY_ROW)), None),
    "scores": lambda _, column: (ts.ConcaveSum(FRAME) + ts.Modular(column(9 * BY_COLUMN)), None),
    "scores first": lambda _, column: (
        ts.Modular(column(9 * BY_COLUMN)) + ts.ConcaveSum(FRAME),
        None,
    ),
    "costs": lambda _, column: (ts.ConcaveSum(FRAME), ts.Knapsack(column(BY_COLUMN), 1.2)),
    "classes": lambda _, column: (ts.ConcaveSum(FRAME), ts.Partition(column(BY_COLUMN > 0.5), 1)),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("shuffle", SHUFFLES)
def test_every_vector_is_matched_by_label(use, shuffle):
    def outcome(form):
        objective, constraint = USES[use](form, form)
        result = ts.refine(ts.maximize(objective, 3, constraint=constraint), 1, seed=0)
        return result.labels, result.value

    assert outcome(shuffle) == outcome(pd.Series.to_numpy) != outcome(lambda s: s.to_numpy()[::-1])


@pytest.mark.parametrize(
    "build",
    [
        ts.ConcaveSum,
        lambda m: from_points(m.T),
        lambda m: ts.Coverage(m.round().astype("Sparse[int]")),
    ],
)
def test_a_mixture_matches_its_parts_by_label(build):
    straight, crossed = (
        ts.maximize(ts.FacilityLocation(FRAME) + 3 * build(frame), 4)
        for frame in (FRAME, FRAME[list("CAFBED")])
    )
    assert (crossed.labels, crossed.value) == (straight.labels, pytest.approx(straight.value))


def test_coordinates_are_matched_by_name():
    assert ts.maximize(from_points(FRAME, FRAME[FRAME.columns[::-1]]), 8).cost == 0


def test_picks_by_name():
    positions = ts.maximize(ts.FacilityLocation(FRAME.to_numpy()), 2)
    assert positions.labels == positions.indices.tolist()
    for frame in (FRAME, pl.DataFrame(FRAME.to_dict("list")), pa.table(FRAME.to_dict("list"))):
        result = ts.maximize(ts.FacilityLocation(frame), 2)
        assert result.labels == FRAME.columns[positions.labels].tolist()
    result = ts.maximize(from_points(FRAME.to_numpy(), FRAME[3:]), 2)
    assert result.labels == FRAME.index[3:][result.indices.tolist()].tolist()


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_named_sets(form):
    objective = ts.Coverage.from_sets(form({"a": {1}, "b": {1, 2}, ("c", 0): {3}}))
    result = ts.maximize(objective, 1)
    assert (result.indices.tolist(), result.labels) == ([1], ["b"])
    assert ts.maximize(objective, 1, exclude=["b"], initial=["a"]).labels == [("c", 0)]
    assert ts.evaluate(objective, ["b", ("c", 0)]).value == objective.value({"b", ("c", 0)}) == 3
    with pytest.raises(ValueError, match="'d', which is the label of 0"):
        objective.value(["d"])


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pl.Series, pa.array])
def test_real_ids(form):
    assert ts.Coverage.from_edges(form([10**14, 10**14 + 1]), form([0, 0])).value([0]) == 2
    named = ts.Coverage.from_edges(form(["u", "v", "v"]), form(["A", "A", "B"]))
    assert ts.maximize(named, 1).labels == ["A"]
    large = ts.Coverage.from_edges(form([0, 1, 1]), form([10**15, 10**15, -(10**15)]))
    assert ts.maximize(large, 2).labels == [10**15, -(10**15)]
    small = ts.maximize(ts.Coverage.from_edges(form([0, 4]), form([7, 7])), 1)
    assert small.indices.tolist() == small.labels == [7]


def test_ids_beyond_64_bits_stay_apart():
    for first in (2**63 - 1, 2**70):
        assert ts.maximize(ts.Coverage.from_edges([0, 1], [first, first + 1]), 2).labels == [
            first,
            first + 1,
        ]


@pytest.mark.parametrize("form", [dict, pd.Series])
@pytest.mark.parametrize("ids", [("u", "v"), (3, 8), (10**14, 10**15)])
def test_weights_by_id(form, ids):
    objective = ts.Coverage.from_edges(ids, ["A", "B"], weights=form({ids[1]: 5, ids[0]: 1}))
    assert [objective.value([name]) for name in "AB"] == [1, 5]


def test_a_dictionary_of_keys_matrix_has_no_labels():
    points = scipy.sparse.dok_array(np.eye(3) * [1, 2, 3])
    assert ts.maximize(from_points(points), 2).labels == [0, 2]
    assert ts.maximize(ts.FacilityLocation(points), 2).labels == [2, 1]
