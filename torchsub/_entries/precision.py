"""How finely a source's entries differ, and exact answers from a rounded one."""

import math

import numpy as np
import torch
from torch import Tensor

from ..kernels import formulas
from ..kernels.backend import choose
from ..kernels.sources import Dense, Rows, Source, Sparse, wide

_SAMPLED_ENTRIES = 1 << 14
_LEVELS = 256


def grain_of(source: Source) -> float:
    """A difference between entries that is small for this data, yet still means something.

    It is a low quantile of the steps between a few hundred distinct entries, so neither a common
    offset nor some huge entries can move it.
    """
    size, width = source.shape
    if isinstance(source, Sparse):
        some = source.values[:: 1 + len(source.values) // _SAMPLED_ENTRIES]
    else:
        wanted = _SAMPLED_ENTRIES if size * width > 1 << 22 else _SAMPLED_ENTRIES // 8
        columns = torch.arange(0, width, 1 + 16 * width // wanted, device=source.device)
        step = 1 + size * columns.shape[0] // wanted
        ids = torch.arange(0, size, step, device=source.device)
        some = choose(source.device).entries(source, Rows(len(ids), ids), columns)
    values = np.sort(np.append(some.cpu().double().numpy(), 0))
    levels = values[np.append(True, values[1:] != values[:-1])]
    steps = np.sort(np.diff(levels[:: 1 + len(levels) // _LEVELS]))
    return float(steps[len(steps) // 4]) if len(steps) else math.inf


def exact_best(
    screen: Source, origin: Source, ids: Tensor, candidates: Tensor | None, sign: float = 1.0
) -> Tensor:
    """maxₑ sign · xᵢₑ in float64 for the rows `ids`. Only the candidates that come close to it in
    `screen`, which holds the rounded entries of `origin`, are computed again.
    """
    kernels, exact = choose(ids.device), origin.widened()
    out = torch.full((len(ids),), -math.inf, dtype=wide(ids.device), device=ids.device)
    for place, tile in kernels.tiles(screen, Rows(len(ids), ids), candidates):
        top = (tile.amax(1) if sign > 0 else -tile.amin(1)).to(out.dtype)
        # What is above the bar shows as an excess, which the kernels add up in one pass.
        bar = Rows(len(top), a=(top - 2 * origin.error(top)).nextafter(out[place]))
        close = kernels.gains(Dense(tile, sign), formulas.excess, bar).nonzero()[:, 0]
        close = close if candidates is None else candidates[close]
        rows, scale = Rows(len(top), ids[place]), out.new_full((len(close),), sign)
        kernels.fold(exact, formulas.identity, rows, close, out[place], largest=True, scale=scale)
    return out
