"""The gains of a subgradient step, against the plain formula."""

import numpy as np
import pytest

from torchsub.kernels import graphs
from torchsub.kernels.sources import Columns


@pytest.mark.parametrize("size", [7, 40_000], ids=["one thread", "shared out"])
def test_gains_of_some_candidates(size):
    rng = np.random.default_rng(0)
    x = rng.random((size, 60)) * (rng.random((size, 60)) < 0.9)
    worth, multipliers, among = rng.random(size), rng.random(size), rng.permutation(60)[:53]
    rows, columns = x.nonzero()
    pairs = Columns.of(columns, rows.astype(np.int32), x[rows, columns], x.shape)
    gains = graphs.stepper(pairs, worth, multipliers, 0).gains(among)
    assert gains == pytest.approx(worth @ (x[:, among] - multipliers[:, None]).clip(0), rel=1e-12)
