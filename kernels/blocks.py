"""Searches that compare groups of rows with groups of candidates, and no other pairs.

Lists go in and come out as arrays on the host. Only the distances are computed on the device.
Here they are in plain torch, for any source.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import status
from .formulas import Formula, identity
from .sources import Columns, Rows, Source, wide

Entries = Callable[[Source, Rows, Tensor], Tensor]


class Blocks(NamedTuple):
    """Each line of `table` is a range of `rows`, a range of `columns`, and a candidate amid them.

    That candidate, or −1, is only a centre that keeps rounding small.
    """

    table: ndarray  # (B, 5) int64
    ids: ndarray  # (R,) int64: the rows of the source that take part
    rows: ndarray  # int32 places in `ids`
    columns: ndarray  # int64 candidates

    @property
    def products(self) -> int:
        return int((self.table[:, 1] - self.table[:, 0]) @ (self.table[:, 3] - self.table[:, 2]))

    def split(self, most: int) -> Iterator[Blocks]:
        """Runs of lines with about `most` products. The lines must take the columns in order."""
        table = self.table
        ends = np.cumsum((table[:, 1] - table[:, 0]) * (table[:, 3] - table[:, 2])) // most
        for lines in np.split(table, np.flatnonzero(np.diff(ends)) + 1) if len(table) else ():
            left, right = lines[0, 2], lines[-1, 3]
            shift = np.array([0, 0, left, left, 0])
            yield self._replace(table=lines - shift, columns=self.columns[left:right])


class Bars(NamedTuple):
    """Which pairs gain, and how much. Vectors are (R,).

    A pair is kept if its entry x is above `floor`. Its value is the share of the way from `low` to
    `high` that `link(x)` has come, up to 1.
    """

    floor: ndarray
    low: ndarray
    high: ndarray
    skipped: ndarray  # one candidate that the row is not paired with, or −1
    link: Formula = identity
    knob: float = 0.0


class Served(NamedTuple):
    best: Tensor  # (N,): each row's highest entry among the picks, in float64
    nearest: Tensor  # (N,): that pick; of equals, the lowest index
    gains: Tensor  # (k,): what each adds to the weighted sum of `best`; the first, all its entries


def nearest(
    entries: Entries, source: Source, blocks: Blocks, names: ndarray, count: int, kept: int
) -> tuple[ndarray, ndarray]:
    found = np.full((len(blocks.ids), count), -1, np.int32)
    values = np.full((len(blocks.ids), kept), -np.inf)
    for places, columns, tile in _tiles(entries, source, blocks):
        top, which = (t.cpu().numpy() for t in tile.topk(min(count, tile.shape[1])))
        found[places, : top.shape[1]] = names[columns][which]
        values[places, : top.shape[1]] = top[:, :kept]
    return found, values


def gaining(
    entries: Entries, source: Source, blocks: Blocks, bars: Bars, room: int
) -> Columns | None:
    device, dtype = source.device, wide(source.device)
    floor, low, high = (torch.from_numpy(vector).to(device, dtype) for vector in bars[:3])
    skipped, knob = torch.from_numpy(bars.skipped).to(device), floor.new_tensor(bars.knob)
    parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))]
    for places, columns, tile in _tiles(entries, source, blocks):
        rows = torch.from_numpy(places).to(device).long()
        i, j = (tile > floor[rows, None]).nonzero().unbind(1)
        x, i = bars.link(tile[i, j].to(dtype), knob, knob), rows[i]
        value = ((x.minimum(high[i]) - low[i]) / (high[i] - low[i])).float()
        wanted = (value > 0) & (
            torch.from_numpy(blocks.columns[columns]).to(device)[j] != skipped[i]
        )
        found = (j + columns.start).int(), i.int(), value
        parts.append(tuple(t[wanted].cpu().numpy() for t in found))  # type: ignore[arg-type]
        if (room := room - len(parts[-1][0])) < 0:
            return None
    owners, places, values = map(np.concatenate, zip(*parts))
    return Columns.of(owners, places, values, (len(blocks.ids), len(blocks.columns)))


def serve(entries: Entries, source: Source, rows: Rows, picks: Tensor) -> Served:
    dtype, order = wide(source.device), picks.argsort()
    best, gains = picks.new_empty(rows.size, dtype=dtype), picks.new_zeros(len(picks), dtype=dtype)
    closest = picks.new_empty(rows.size)
    for place, ids, piece in rows.pieces(source.tile_rows(len(picks)), source.device):
        status.share = place.start / rows.size or None
        tile = entries(source.widened(), Rows(piece.size, ids), picks).to(dtype)
        best[place], which = tile[:, order].max(1)
        closest[place], steps = picks[order[which]], tile.cummax(1).values
        steps[:, 1:] = steps.diff(dim=1)
        gains += steps.sum(0) if piece.weight is None else piece.weight @ steps
    status.share = None
    return Served(best, closest, gains)


def _tiles(
    entries: Entries, source: Source, blocks: Blocks
) -> Iterator[tuple[ndarray, slice, Tensor]]:
    for done, (top, bottom, left, right, _) in enumerate(blocks.table.tolist()):
        status.share = done / len(blocks.table) or None
        columns = torch.from_numpy(blocks.columns[left:right]).to(source.device)
        step = 4 * source.tile_rows(right - left)
        for start in range(top, bottom if right > left else top, step):
            places = blocks.rows[start : min(start + step, bottom)]
            ids = torch.from_numpy(blocks.ids[places]).to(source.device)
            yield places, slice(left, right), entries(source, Rows(len(ids), ids), columns)
    status.share = None
