"""Reference results on real data. Each test skips where its file is absent."""

from pathlib import Path

import numpy as np
import pytest

import torchsub as ts
from torchsub import datasets

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist


def test_uber(data_file):
    points, centres = datasets.load_uber(
        data_file("uber/uber-raw-data-may14.csv.zip"), data_file("uber/centres-100.csv")
    )
    objective = ts.FacilityLocation.from_points(points, centres, "manhattan")
    exact = ts.maximize(objective, 20)
    assert (
        " ".join(map(str, exact.indices.tolist()))
        == "13 71 86 95 31 68 96 80 5 61 15 28 81 36 8 82 43 55 25 2"
    )
    assert exact.cost / 652_435 == pytest.approx(0.0130082, abs=5e-8)
    runs = [ts.maximize(objective, 20, method=ts.MiniBatch(0.01), seed=seed) for seed in range(20)]
    assert np.mean([run.cost for run in runs]) < 1.02 * exact.cost
    assert runs[0].oracle_calls == pytest.approx(0.01 * 652_435 * sum(range(81, 101)), rel=0.02)
    phi = ts.smoothness(objective)
    assert (phi.model1, phi.model2) == pytest.approx((2.36e-4, 0.61), rel=0.01)


def test_retail(data_file):
    incidence = datasets.load_baskets(data_file("fimi/retail.dat.gz")).incidence
    assert (incidence.shape, incidence.nnz) == ((88_162, 16_470), 908_576)
    result = ts.maximize(ts.Coverage(incidence), 100)
    assert result.indices[:5].tolist() == [39, 48, 32, 38, 41]
    columns, uncovered = incidence.T.tocsr().astype(float), np.ones(88_162)
    for pick in result.indices.tolist():
        assert pick == (columns @ uncovered).argmax()
        uncovered[columns[[pick]].indices] = 0
    # Searches that break the tie at the 23rd pick towards the higher index end at 80,494.
    assert result.value == (uncovered == 0).sum() == 80_495


def test_konect(data_file):
    crime = datasets.load_konect(data_file("konect/out.moreno_crime_crime")).incidence
    assert (crime.shape, crime.nnz) == ((829, 551), 1476)


@pytest.mark.skipif(not FASHION.exists(), reason=f"{FASHION} is absent")
def test_fashion_mnist():
    vectors = datasets.load_fashion_mnist(FASHION, 10_000).vectors
    result = ts.maximize(ts.FacilityLocation.from_points(vectors), 100)
    assert result.indices[:5].tolist() == [9603, 1661, 6756, 9527, 8559]
    assert result.cost == pytest.approx(4143.92, abs=0.01)
