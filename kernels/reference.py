"""The plain torch backend. It runs on any device, in tiles of bounded size.

It is the reference against which the other two are tested, and the fallback where they cannot run.
This module satisfies `protocol.Kernels`, and `Backend` documents what its functions return.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from . import batch_reference, batches, traversals
from .distances import Operand, entries_between
from .formulas import Formula, between, excess, identity
from .matrices import Dense, Sparse
from .metrics import selects_product
from .points import Points
from .sources import TILE_BYTES, Rows, Source, accumulator_dtype, take

select_batch = batch_reference.select
assign_batch = batch_reference.assign
traverse_batch = traversals.traverse
batch_bytes = batches.batch_bytes
has_matrix_free_log_det = False
probe = None
float32_gains = None
point_searches = None
compiled_greedy = None


def gains(
    source: Source, formula: Formula, rows: Rows, candidates: Tensor | None, mask: Tensor | None
) -> Tensor:
    dtype, device = accumulator_dtype(source.device), source.device
    if isinstance(source, Sparse):
        total = torch.zeros(source.shape[1], dtype=dtype, device=device)
        for _, piece, row_indices, columns, values in _formula_on_stored(source, formula, rows):
            if piece.weight is not None:
                values = values * piece.weight[row_indices]
            # Unlike index_add_, this adds in a fixed order on CUDA.
            total.index_put_((columns,), values, accumulate=True)
        return take(total, candidates)
    total = torch.zeros(source.width(candidates), dtype=dtype, device=device)
    for _, piece, values in _formula_tiles(source, formula, rows, candidates):
        total += values.sum(0) if piece.weight is None else piece.weight @ values
    return total


def fold(
    source: Source,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
) -> None:
    if isinstance(source, Sparse):
        factors = column_factors(source, candidates, scale)
        for place, _, row_indices, columns, values in _formula_on_stored(source, formula, rows):
            factor = factors[columns]
            values = torch.where(factor != 0, values * factor, -torch.inf if largest else 0)
            if largest:
                out[place].scatter_reduce_(0, row_indices, values, "amax")
            else:
                out[place].index_put_((row_indices,), values, accumulate=True)
        return
    for place, _, values in _formula_tiles(source, formula, rows, candidates):
        values = values if scale is None else values * scale
        out[place] = out[place].maximum(values.amax(1)) if largest else out[place] + values.sum(1)


def entries(source: Source, rows: Rows, candidates: Tensor | None) -> Tensor:
    shape = rows.size, source.width(candidates)
    out = torch.empty(shape, dtype=source.dtype, device=source.device)
    if not isinstance(source, Sparse):
        for place, _, values in _formula_tiles(source, identity, rows, candidates):
            out[place] = values
        return out
    out.fill_(source.absent)
    out_column = torch.full((source.shape[1],), -1, device=source.device)
    requested = slice(None) if candidates is None else candidates
    out_column[requested] = torch.arange(shape[1], device=source.device)
    for place, _, row_indices, columns, values in _formula_on_stored(source, identity, rows):
        wanted = (out_column[columns] >= 0).nonzero()[:, 0]
        out[place][row_indices[wanted], out_column[columns[wanted]]] = values[wanted].to(out.dtype)
    return out


def block_entries(source: Points, rows: Tensor, columns: Tensor) -> Tensor:
    x, y = Operand.of(source, source.points[rows]), Operand.of(source, source.sites.points[columns])
    return entries_between(source, x, y)


def clamped_gains(source: Source, rows: Rows) -> Tensor:
    """Return in float64 what `Backend.float32_gains` approximates. It is that kernel's fallback."""
    return gains(source, excess if rows.b is None else between, rows, None, None)


def compare_with_vector(points: Tensor, vector: Tensor | None, kind: str) -> Tensor:
    def compare(part: Tensor) -> Tensor:
        if selects_product(kind) and vector is not None:
            return part.to(vector.dtype) @ vector
        differences = part.to(accumulator_dtype(part.device)) - (0 if vector is None else vector)
        return differences.square_().sum(1)

    step = 1 + TILE_BYTES // (8 * points.shape[1])
    return torch.cat([compare(part) for part in points.split(step)])


def transpose(source: Sparse) -> tuple[Tensor, Tensor, Tensor]:
    columns, order = source.columns.sort(stable=True)
    every = torch.arange(source.shape[1] + 1, dtype=columns.dtype, device=source.device)
    return (
        torch.searchsorted(columns, every),
        source.row_indices()[order].int(),
        source.values[order],
    )


def raise_state(
    state: Tensor, values: Tensor, positions: Tensor | None = None
) -> tuple[Tensor, ...]:
    """Do `Backend.raise_state`, where `values` are the pick's entries at `positions`, or at all."""
    old = take(state, positions)
    rising = (values > old).nonzero()[:, 0]
    changed = rising if positions is None else positions[rising]
    old, new = old[rising], values[rising].to(state.dtype)
    state[changed] = new
    return changed, old, new


def raise_by_column(state: Tensor, transposed: Sparse, column: int) -> tuple[Tensor, ...]:
    start, stop = transposed.starts[column : column + 2].tolist()
    return raise_state(state, transposed.values[start:stop], transposed.columns[start:stop].long())


def best(scores: Tensor, mask: Tensor, tolerance: float) -> Tensor:
    scores = scores.masked_fill(~mask, -torch.inf)
    top = scores.max()
    return (scores >= top - tolerance * top.abs()).to(torch.uint8).argmax().view(1)


def top_unscored(
    scores: Tensor,
    mask: Tensor,
    scored: Tensor,
    incumbent: Tensor | None,
    tolerance: float,
    size: int,
) -> Tensor:
    indices = torch.arange(scores.shape[0], device=scores.device)
    scores = scores.masked_fill(~mask, -torch.inf)
    if incumbent is not None:
        top = take(scores, incumbent)
        slack = tolerance * top.abs()
        could_win = torch.where(indices < incumbent, scores >= top - slack, scores > top + slack)
        indices = (could_win & ~scored).nonzero()[:, 0]
    if indices.shape[0] <= size:
        return indices
    return take(indices, take(scores, indices).topk(size, sorted=False).indices.sort().values)


def count_near(scores: Tensor, mask: Tensor, pick: Tensor, margin: float) -> int:
    return int(((scores >= scores[pick] - margin) & mask).sum())


def all_within(values: Tensor, low: float, high: float, least: float) -> bool:
    # aminmax takes only one pass, but would copy a tensor that is not contiguous. If any value is
    # NaN, so are the minimum and the maximum.
    ends = torch.aminmax(values) if values.is_contiguous() else (values.amin(), values.amax())
    smallest, largest = torch.stack(ends).tolist()
    if not low <= smallest <= largest <= high:
        return False
    step = max(1, TILE_BYTES * len(values) // (8 * values.numel()))
    parts = values.split(step) if least else ()
    return not any(((part.abs() < least) & (part != 0)).any() for part in parts)


def column_factors(source: Source, candidates: Tensor | None, scale: Tensor | None) -> Tensor:
    """Return `scale` spread over all n columns, with 0 for those that are not `candidates`."""
    if scale is None:
        width = source.width(candidates)
        scale = torch.ones(width, dtype=accumulator_dtype(source.device), device=source.device)
    if candidates is None:
        return scale
    return scale.new_zeros(source.shape[1]).index_copy_(0, candidates, scale)


def _formula_on_stored(
    source: Sparse, formula: Formula, rows: Rows
) -> Iterator[tuple[slice, Rows, Tensor, Tensor, Tensor]]:
    """Yield slices of `rows`, each with its `Rows` and three vectors over its stored entries.

    The vectors hold each entry's row within the slice, its column, and the formula's value.
    """
    step = source.tile_rows(2 * int(source.row_length))
    for place, ids, piece in rows.pieces(step, source.device):
        part = source.take_rows(ids)
        row_indices, x = part.row_indices(), part.values.to(accumulator_dtype(source.device))
        a, b = (x.new_zeros(()) if t is None else t[row_indices] for t in (piece.a, piece.b))
        yield place, piece, row_indices, part.columns.long(), formula(x, a, b).to(x.dtype)


def _formula_tiles(
    source: Source, formula: Formula, rows: Rows, candidates: Tensor | None
) -> Iterator[tuple[slice, Rows, Tensor]]:
    """Yield slices of `rows`, each with its `Rows` and the formula's values on its entries."""
    dtype, width = accumulator_dtype(source.device), source.width(candidates)
    if isinstance(source, Points):
        sites = Operand.of_sites(source, candidates)
        width += source.dimensions
    for place, ids, piece in rows.pieces(source.tile_rows(width), source.device):
        which = place if rows.ids is None else ids  # a slice makes no copy
        if isinstance(source, Points):
            x = entries_between(source, Operand.of(source, source.points[which]), sites).to(dtype)
        else:
            assert isinstance(source, Dense)
            matrix = source.matrix
            x = matrix[which] if candidates is None else matrix[ids[:, None], candidates]
            x = x.to(dtype) if source.sign > 0 else -x.to(dtype)
        a, b = (x.new_zeros(()) if t is None else t[:, None] for t in (piece.a, piece.b))
        yield place, piece, formula(x, a, b).to(dtype)
