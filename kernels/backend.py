"""`Backend`, the interface through which the rest of torchsub calls the kernels.

It does what is the same for every implementation: it answers for empty input, feeds a `Tiled`
source to the kernels one tile at a time, and substitutes generic code for a missing capability.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import blocks as generic_searches
from . import status
from .batches import AssignedRows, Problems
from .blocks import Blocks, NearestPicks, Thresholds
from .formulas import Formula
from .greedy import CompiledGreedy, GreedyConfig
from .loading import load
from .matrices import Columns, Dense, Sparse
from .points import Points
from .quantized import QuantizedPoints
from .sources import Rows, Source, Tiled, accumulator_dtype
from .traversals import Traversals


@dataclass(frozen=True)
class EntrySampleTuning:
    """The constants of `Backend.sample_entries`."""

    # A matrix with up to so many entries gets a sample that is smaller by this factor. A larger
    # factor saves time where a whole run is short, but describes the entries less well. Guessed.
    small_matrix_entries: int = 1 << 22
    small_matrix_divisor: int = 8
    # The sample's columns are spaced so that it has at least about this many rows. More rows
    # leave fewer entries in each. Guessed.
    min_rows: int = 16


ENTRY_SAMPLE = EntrySampleTuning()


@dataclass(frozen=True)
class Backend:
    """The operations of the implementation `name`, which is "torch", "numba" or "triton".

    In all methods, x is an entry of `source`, and a and b are its row's coefficients in `rows`.
    `candidates` holds m distinct int64 indices, or is None for all. Formulas are evaluated and
    summed in float64, in an order that is the same on every call.
    """

    name: str

    # Reductions

    def gains(
        self,
        source: Source,
        formula: Formula,
        rows: Rows,
        candidates: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Return Σᵢ weightᵢ · formula(xᵢₑ, aᵢ, bᵢ) for each candidate e, as (m,).

        Where the (m,) `mask` is false the result is finite but arbitrary.
        """
        width = source.width(candidates)
        if rows.size and width and not isinstance(source, Tiled):
            return load(self.name).gains(source, formula, rows, candidates, mask)
        total = torch.zeros(width, dtype=accumulator_dtype(source.device), device=source.device)
        if width and isinstance(source, Tiled):
            for _, span, piece, tile, columns in _read_tiles(source, rows, candidates):
                total[span] += self.gains(tile, formula, piece, columns, _cut(mask, span))
        return total

    @property
    def has_float32_gains(self) -> bool:
        return load(self.name).float32_gains is not None

    def float32_gains(self, source: Source, rows: Rows) -> Tensor:
        """Return `gains` of all candidates with `formulas.between`, computed in float32.

        A missing b counts as ∞. This needs `has_float32_gains` and `source.has_float32_kernel`,
        which holds for row-major matrices narrower than float64 and for points in few dimensions.
        """
        kernel = load(self.name).float32_gains
        assert kernel is not None
        return kernel(source, rows)

    def fold(
        self,
        source: Source,
        formula: Formula,
        rows: Rows,
        candidates: Tensor | None,
        out: Tensor,
        *,
        largest: bool,
        scale: Tensor | None = None,
    ) -> Tensor:
        """Reduce scaleₑ · formula(xᵢₑ, aᵢ, bᵢ) over the candidates e into outᵢ, and return `out`.

        The reduction is a maximum if `largest`, and otherwise a sum. Sparse kernels skip absent
        entries, so for a maximum `out` must start no lower than an absent entry's result.
        """
        width = source.width(candidates)
        if width and isinstance(source, Tiled):
            for place, span, piece, tile, columns in _read_tiles(source, rows, candidates):
                factors = _cut(scale, span)
                self.fold(tile, formula, piece, columns, out[place], largest=largest, scale=factors)
        elif width and rows.size:
            load(self.name).fold(source, formula, largest, rows, candidates, scale, out)
        return out

    def raise_state(
        self, source: Source, rows: Rows, state: Tensor, pick: Tensor
    ) -> tuple[Tensor, ...]:
        """Replace `state` in place by its maximum with the entries of the (1,) `pick`.

        Return the positions that changed, their old values and their new values.
        """
        if isinstance(source, Sparse) and rows.ids is None:
            return load(self.name).raise_by_column(state, self.transposed(source), int(pick))
        return load(self.name).raise_state(state, self.entries(source, rows, pick).view(-1))

    def compare_with_vector(self, points: Tensor, vector: Tensor | None, kind: str) -> Tensor:
        """Return each point's inner product with a float64 `vector`, or its squared distance to it.

        `kind` is "dot" or "sqeuclidean", and `points` is contiguous. If `vector` is None, return
        the points' squared norms.
        """
        return load(self.name).compare_with_vector(points, vector, kind)

    # Reading and copying entries

    def entries(self, source: Source, rows: Rows, candidates: Tensor | None = None) -> Tensor:
        """Return the (rows.size, m) entries themselves, in `source.dtype`."""
        width = source.width(candidates)
        if rows.size and width and not isinstance(source, Tiled):
            return load(self.name).entries(source, rows, candidates)
        out = torch.empty((rows.size, width), dtype=source.dtype, device=source.device)
        if width and isinstance(source, Tiled):
            for place, span, piece, tile, columns in _read_tiles(source, rows, candidates):
                out[place, span] = self.entries(tile, piece, columns)
        return out

    def block_entries(self, source: Source, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the (T, h, w) entries of T blocks, given (T, h) rows and (T, w) candidates."""
        if isinstance(source, Points) and (kernel := load(self.name).block_entries):
            return kernel(source, rows, columns)
        return torch.stack(
            [self.entries(source, Rows(len(ids), ids), some) for ids, some in zip(rows, columns)]
        )

    def tiles(
        self, source: Source, rows: Rows, candidates: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of `rows` that fit into a tile, each with its entries."""
        step = max(1, source.tile_bytes // (16 * max(1, source.width(candidates))))
        for place, ids, piece in rows.pieces(step, source.device):
            status.fraction_done = place.start / rows.size or None
            yield place, self.entries(source, Rows(piece.size, ids), candidates)
        status.fraction_done = None

    def present_entries(self, source: Source) -> Iterator[Tensor]:
        """Yield every entry, in pieces, except the absent entries of a sparse source."""
        if isinstance(source, Sparse):
            yield source.values
        else:
            yield from (tile for _, tile in self.tiles(source, Rows(source.shape[0])))

    def sample_entries(self, source: Source, count: int) -> Tensor:
        """Return at most about `count` evenly spaced entries, without absent ones."""
        if isinstance(source, Sparse):
            return source.values[:: 1 + len(source.values) // count]
        size, width = source.shape
        if size * width <= ENTRY_SAMPLE.small_matrix_entries:
            count //= ENTRY_SAMPLE.small_matrix_divisor
        column_step = 1 + ENTRY_SAMPLE.min_rows * width // count
        sampled_columns = -(-width // column_step)
        row_step = 1 + size * sampled_columns // count
        if isinstance(source, Dense):
            return source.matrix[::row_step, ::column_step].cpu().double() * source.sign
        ids = torch.arange(0, size, row_step, device=source.device)
        columns = torch.arange(0, width, column_step, device=source.device)
        return self.entries(source, Rows(len(ids), ids), columns)

    def submatrix(self, source: Source, ids: Tensor) -> Source:
        """Return a stored copy of the rows and the columns `ids` of a square source."""
        if isinstance(source, Sparse):
            return source.submatrix(ids)
        return Dense(self.entries(source, Rows(len(ids), ids), ids))

    def column_major(self, source: Source) -> Source:
        """Return a copy with contiguous columns of a source that `has_strided_columns`."""
        assert isinstance(source, Dense)
        return Dense(self.entries(Dense(source.matrix.T, source.sign), Rows(source.shape[1])).T)

    def transposed(self, source: Sparse) -> Sparse:
        """Return the transpose of a sparse matrix. It is computed once, and then cached."""
        return source.by_columns(load(self.name).transpose)

    # Passes over plain tensors

    def best(self, scores: Tensor, mask: Tensor, tolerance: float) -> Tensor:
        """Return, as (1,), the lowest index in `mask` within relative `tolerance` of the best."""
        return load(self.name).best(scores, mask, tolerance)

    def top_unscored(
        self,
        scores: Tensor,
        mask: Tensor,
        scored: Tensor,
        incumbent: Tensor | None,
        tolerance: float,
        size: int,
    ) -> Tensor:
        """Return the sorted indices of up to `size` top scores that could beat the `incumbent`'s.

        These are the candidates that lazy greedy scores next. They are in `mask` and not `scored`.
        A tie beats the incumbent only from a lower index. Without an incumbent, this does not wait
        for the device, and so may pad its result with indices outside the mask.
        """
        return load(self.name).top_unscored(scores, mask, scored, incumbent, tolerance, size)

    def count_near(self, scores: Tensor, mask: Tensor, pick: Tensor, margin: float) -> int:
        """Return how many indices in `mask` score at least `scores[pick]` − `margin`."""
        return load(self.name).count_near(scores, mask, pick, margin)

    def all_within(self, values: Tensor, low: float, high: float, least: float = 0.0) -> bool:
        """Return whether low ≤ x ≤ high throughout a vector or a matrix.

        A NaN fails the test, and so does any x with 0 < |x| < `least`.
        """
        return not values.numel() or load(self.name).all_within(values, low, high, least)

    # Searches

    @property
    def has_integer_search(self) -> bool:
        """Whether the searches below accept `QuantizedPoints`."""
        return load(self.name).point_searches is not None

    def for_approximate_search(self, distances: Source) -> Source:
        """Return a source of the same `distances` whose searches may be approximate, if faster."""
        if isinstance(distances, QuantizedPoints):
            return distances.approximate()
        if isinstance(distances, Points) and self.has_integer_search and distances.radius is None:
            quantized = QuantizedPoints.of(distances)
            return distances if quantized is None else quantized.approximate()
        return distances

    def for_exact_search(self, source: Source, ids: Tensor | None) -> QuantizedPoints | None:
        """Return the rows `ids` for integer searches that agree with float64, or else None.

        `pair_entries` gives the source's own entries on it, and the searches their distances.
        """
        if isinstance(source, Tiled):
            return cast(QuantizedPoints | None, source.in_place(ids, None))
        if isinstance(source, Points) and self.has_integer_search:
            return QuantizedPoints.unrounded_of(source, ids)
        return None

    def farthest(self, source: Source, ids: Tensor) -> Tensor | None:
        """Return the rows' largest distances in float64, or None without an integer search."""
        if source.link is not None or (exact := self.for_exact_search(source, ids)) is None:
            return None
        columns = np.arange(source.shape[1])
        height = min(generic_searches.BLOCK_SEARCH.farthest_rows, 1 + len(ids) // 4)
        blocks = Blocks.by_rows(np.arange(len(ids)), columns, height)
        return torch.from_numpy(
            self.nearest(exact.reversed(), blocks, columns.astype(np.int32), 1)[1][:, 0]
        )

    def nearest(
        self,
        source: Source,
        blocks: Blocks,
        names: ndarray,
        count: int,
        kept: int = 1,
        floor: ndarray | None = None,
    ) -> tuple[ndarray, ndarray]:
        """Return each row's `count` best columns in its block, and the `kept` best entries.

        The results have a row for each of `blocks.ids`, which must be in at most one block. A
        column is reported as its element of the int32 `names`. Short lists end in −1 and −∞.
        With a `floor` for each row, only the entries above it count.
        """
        if isinstance(source, Points | QuantizedPoints) and (
            fused := load(self.name).point_searches
        ):
            return fused.nearest(source, blocks, names, count, kept, floor)
        return generic_searches.nearest(self, source, blocks, names, count, kept, floor)

    def range_search(
        self, source: Source, blocks: Blocks, thresholds: Thresholds, max_pairs: int
    ) -> Columns | None:
        """Return the pairs that pass `thresholds`, or None if there are more than `max_pairs`.

        The result's indices are positions in `blocks.ids` and `blocks.columns`. Each column must be
        in at most one block.
        """
        if isinstance(source, Points | QuantizedPoints) and (
            fused := load(self.name).point_searches
        ):
            return fused.range_search(source, blocks, thresholds, max_pairs)
        return generic_searches.range_search(self, source, blocks, thresholds, max_pairs)

    def assign(self, source: Source, rows: Rows, picks: Tensor) -> NearestPicks:
        """Return each row's nearest pick and each pick's gain, in float64. `picks` is not empty."""
        if isinstance(source, Tiled) and (in_place := source.in_place(rows.ids, picks)):
            return self.assign(in_place, rows._replace(ids=None), picks)
        if isinstance(source, Tiled) and source.has_geometry and rows.ids is not None:
            # The tile may hold only the picks. They are sorted, so that ties still go to the
            # lowest index.
            order = picks.argsort()
            tile, columns = source.exact_tile(rows.ids, picks[order])
            if columns is not None:
                return self.assign(tile, rows._replace(ids=None), picks)
            assigned = self.assign(tile, rows._replace(ids=None), order.argsort())
            return assigned._replace(nearest=picks[order][assigned.nearest])
        if isinstance(source, Points | QuantizedPoints) and source.has_geometry:
            fused = load(self.name).point_searches
            if fused and (found := fused.assign(source, rows, picks)) is not None:
                return found
        return generic_searches.assign(self, source, rows, picks)

    def pair_entries(
        self, source: Source, ids: Tensor, candidates: Tensor, are_blocks: bool = False
    ) -> Tensor:
        """Return the float64 entry of each row `ids[i]` and its candidate `candidates[i]`.

        `are_blocks` says that the pairs are listed row by row, and that consecutive rows mostly
        have the same candidates. It affects only the speed.
        """
        if isinstance(source, Tiled) and (in_place := source.in_place(ids, candidates)):
            return self.pair_entries(in_place, torch.arange(len(ids), device="cpu"), candidates)
        if isinstance(source, Points | QuantizedPoints) and source.has_geometry:
            fused = load(self.name).point_searches
            if fused and (found := fused.pair_entries(source, ids, candidates)) is not None:
                return found
        return generic_searches.pair_entries(self, source, ids, candidates, are_blocks)

    # Whole greedy loops

    @property
    def has_compiled_greedy(self) -> bool:
        return load(self.name).compiled_greedy is not None

    def compiled_greedy(self, config: GreedyConfig, steps: int) -> CompiledGreedy | None:
        """Return a compiled loop for about `steps` greedy steps, or None if none would help."""
        factory = load(self.name).compiled_greedy
        return factory(config, steps) if factory else None

    # Batches of small problems. None is empty, and none of these waits for the device.

    def select(self, problems: Problems) -> Tensor:
        """Return the (B, k) picks of exact greedy, with −1 where no candidate is left."""
        return load(self.name).select_batch(problems)

    def assign_batch(self, problems: Problems) -> AssignedRows:
        """Return each row's most similar pick among `problems.indices`, and the picks' weights."""
        return load(self.name).assign_batch(problems)

    def traverse(self, batch: Traversals) -> Tensor:
        """Return the (B, k) picks of farthest-first traversal. CPU input must have been checked."""
        return load(self.name).traverse_batch(batch)

    def batch_bytes(self, problems: Problems) -> tuple[int, int]:
        """Return the working memory for one problem, and how many are solved at once."""
        return load(self.name).batch_bytes(problems)

    @property
    def has_matrix_free_log_det(self) -> bool:
        """Whether `select` maximizes a log-determinant without building or checking its kernel."""
        return load(self.name).has_matrix_free_log_det


def _read_tiles(
    source: Tiled, rows: Rows, candidates: Tensor | None
) -> Iterator[tuple[slice, slice, Rows, Source, Tensor | None]]:
    """Yield each tile's slices of `rows` and `candidates`, its rows, itself, and its columns."""
    width = source.width(candidates)
    step = min(width, source.max_tile_columns or width)
    for left in range(0, width, step):
        span, some = slice(left, min(left + step, width)), candidates
        if step < width and candidates is None:
            some = torch.arange(span.start, span.stop, device=source.device)
        elif step < width:
            some = _cut(candidates, span)
        for place, ids, piece in rows.pieces(source.tile_rows(step), source.device):
            status.fraction_done = (left + step * place.start / rows.size) / width or None
            yield place, span, piece, *source.tile(ids, some)
    status.fraction_done = None


def _cut(values: Tensor | None, span: slice) -> Tensor | None:
    return None if values is None else values[span]
