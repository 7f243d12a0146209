"""Chooses the kernels, and allocates one worker's memory, for a shape of problem."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import formulas
from .. import dense, products, tasks
from ..compiler import compiled
from ..pairs import pair_kernel
from ..tiles import PADDING, aligned
from . import facility_location, lazy, log_det, matrices, mmr, nearest
from .solve import solve_range
from .state import GAUSSIAN, PRECOMPUTED, Workspace


class Variant(NamedTuple):
    """What the choice of kernels depends on."""

    kind: int  # of similarity
    stored: torch.dtype  # of the input

    @property
    def number(self) -> torch.dtype:
        """The dtype of the matrix."""
        return torch.promote_types(self.stored, torch.float32)

    @property
    def panel_width(self) -> int:
        return products.panel_width(self.number.itemsize)

    def measure(self) -> Any:
        return pair_kernel("sqeuclidean" if self.kind == GAUSSIAN else "dot", self.stored)

    def find_bandwidth(self) -> Any:
        if self.kind == GAUSSIAN:
            return compiled(matrices.find_bandwidth, STORED=self.stored)
        return matrices.no_bandwidth


class Layout(NamedTuple):
    """The sizes of a workspace's matrix."""

    rows: int
    columns: int
    dimensions: int  # 0 for a precomputed matrix
    is_symmetric: bool


class _MatrixKernels(NamedTuple):
    """The kernels of `matrices.py` for one variant."""

    prepare: Any
    fill: Any  # None for a precomputed matrix
    float64_entry: Any


@cache
def _matrix_kernels(variant: Variant) -> _MatrixKernels:
    kind, number = variant.kind, variant.number
    dtypes = {"STORED": variant.stored, "NUMBER": number}
    entry = compiled(
        matrices.float64_entry, exact=True, KIND=kind, measure=variant.measure(), **dtypes
    )
    if kind == PRECOMPUTED:
        return _MatrixKernels(compiled(matrices.copy_entries, exact=True, **dtypes), None, entry)
    only_gaussian = GAUSSIAN * (kind == GAUSSIAN)  # cosine and dot can use the same variants
    prepare = compiled(
        matrices.scale_vectors,
        exact=True,
        KIND=kind,
        EPSILON=torch.finfo(number).eps,
        product=pair_kernel("dot", variant.stored),
        rescale=compiled(matrices.scale_vector, KIND=only_gaussian, **dtypes),
        **dtypes,
    )
    mode = products.SQUARES if kind == GAUSSIAN else products.PRODUCTS
    fill = compiled(
        matrices.fill_panels,
        KIND=only_gaussian,
        MODE=mode,
        WIDTH=variant.panel_width,
        NUMBER=number,
    )
    return _MatrixKernels(prepare, fill, entry)


def _solver(variant: Variant, prepare: Any, take_steps: Any) -> Any:
    """Return the variant of `solve_range` for an objective's two kernels."""
    return compiled(
        solve_range,
        exact=True,
        find_bandwidth=variant.find_bandwidth(),
        prepare=prepare,
        take_steps=take_steps,
        WIDTH=variant.panel_width,
    )


@cache
def facility_solver(variant: Variant) -> Any:
    """Return the kernel that solves a range of facility-location problems."""
    prepare, _, entry = _matrix_kernels(variant)
    number = {"NUMBER": variant.number}
    total = compiled(facility_location.total_in_float64, exact=True, float64_entry=entry, **number)
    tighten = compiled(facility_location.tighten_error, **number)
    settle = compiled(
        facility_location.settle_near_ties, exact=True, float64_total=total, tighten=tighten
    )
    loop = compiled(facility_location.greedy, exact=True, settle=settle, **number)
    return _solver(variant, prepare, loop)


class LazyKernels(NamedTuple):
    """The kernels for a log-determinant, or for MMR."""

    solve: Any  # a variant of `solve_range`
    updating: int  # the addresses for the workspace's fields of these names
    starting: int


@cache
def lazy_kernels(variant: Variant, objective: str) -> LazyKernels:
    """Return the kernels for this objective, compiling them if necessary."""
    constants = {"KIND": variant.kind, "STORED": variant.stored}
    product, starting = pair_kernel("dot", variant.stored), 0
    similarity = compiled(lazy.similarity, exact=True, measure=variant.measure(), **constants)
    if objective == "mmr":
        square = compiled(mmr.squared_norm, STORED=variant.stored, NUMBER=variant.number)
        starting = compiled(
            mmr.start_blocks, exact=True, rough_square=square, product=product, **constants
        ).address
        prepare = compiled(mmr.initialize, exact=True)
        update = compiled(mmr.lower_gain, exact=True, similarity=similarity)
    else:
        prepare = compiled(log_det.initialize, exact=True, product=product, **constants)
        update = compiled(log_det.extend_row, similarity=similarity)
    next_pick = compiled(lazy.next_pick, exact=True, update=update)
    greedy = mmr.greedy if objective == "mmr" else log_det.greedy
    loop = compiled(greedy, exact=True, next_pick=next_pick, KIND=variant.kind)
    updating = compiled(lazy.update_contenders, exact=True, update=update)
    return LazyKernels(_solver(variant, prepare, loop), updating.address, starting)


@cache
def assigner(variant: Variant) -> Any:
    """Return the kernel that assigns a range of blocks of rows."""
    prepare, _, entry = _matrix_kernels(variant)
    return compiled(
        nearest.assign_range,
        exact=True,
        find_bandwidth=variant.find_bandwidth(),
        prepare=prepare,
        assign_row=compiled(nearest.nearest_pick, float64_entry=entry, NUMBER=variant.number),
        WIDTH=variant.panel_width,
    )


def matrix_bytes(variant: Variant, layout: Layout) -> int:
    """Return the approximate size of a workspace with a matrix, and its padding."""
    rows, columns = layout.rows + 64, layout.columns + 64
    return variant.number.itemsize * (rows * columns + (rows + 2 * columns) * layout.dimensions)


def _matrix_workspace(variant: Variant, layout: Layout) -> Workspace:
    """Return a new workspace with the memory that `matrices.py` needs."""
    rows, columns, dimensions, is_symmetric = layout
    workspace, fill = Workspace(is_symmetric=is_symmetric), _matrix_kernels(variant).fill
    workspace.fill = fill.address if fill else 0

    # The kernels write whole panels and whole blocks of rows, so the matrix is padded.
    width, dtype = variant.panel_width, variant.number
    padded_columns = -(-columns // width) * width
    padded_rows = rows + width + products.BLOCK_ROWS
    workspace.row_stride = padded_columns + width // 2
    workspace.values = aligned(padded_rows * workspace.row_stride, dtype)
    workspace.panels = aligned(padded_columns * dimensions, dtype)
    # The padding is computed and discarded. It holds zeros, since subnormal numbers would be slow.
    stride, number = dimensions + PADDING, f"f{dtype.itemsize}"
    workspace.scaled_sites = np.zeros((padded_columns + products.BLOCK_ROWS) * stride, number)
    workspace.site_scales = np.empty(columns)
    if is_symmetric:
        workspace.scaled_rows, workspace.row_scales = workspace.scaled_sites, workspace.site_scales
    else:
        workspace.scaled_rows = np.zeros(padded_rows * stride, number)
        workspace.row_scales = np.empty(rows)
    workspace.centre, workspace.picks = np.empty(dimensions), np.empty(columns, np.int64)
    workspace.prefetch_addresses = np.full(dimensions, workspace.address)
    return workspace


def facility_workspace(
    variant: Variant, layout: Layout, masks_rows: bool, is_parallel: bool
) -> Workspace:
    """Return a new workspace for facility location. With `is_parallel`, it uses all threads."""
    workspace, (rows, columns) = _matrix_workspace(variant, layout), layout[:2]
    _give_threads(workspace, is_parallel, columns)
    summing = compiled(
        dense.sum_by_rows, STORED=variant.number, formula=formulas.between, GATHER=False
    )
    workspace.update(summing=summing.address, sign=1.0)
    workspace.gains, workspace.gain_scales, workspace.gain_errors = np.empty((3, columns))
    workspace.modular_scores, workspace.upper_bounds = np.empty((2, columns))
    workspace.state, workspace.row_weights = np.empty((2, rows))
    workspace.weight, workspace.a, workspace.b = np.empty((3, rows))
    workspace.unmasked, workspace.ids = np.empty(columns, np.int64), np.empty(rows, np.int64)
    workspace.row_ids = workspace.unmasked if masks_rows else np.arange(rows, dtype=np.int64)
    return workspace


def assignment_workspace(variant: Variant, layout: Layout, candidates: int) -> Workspace:
    """Return a new workspace for `assign`, whose `layout` has a block of rows and the picks."""
    workspace = _matrix_workspace(variant, layout)
    workspace.unmasked = np.empty(max(candidates, layout.columns), np.int64)
    workspace.row_ids = np.empty(layout.rows, np.int64)
    return workspace


def lazy_workspace(
    kernels: LazyKernels, size: int, dimensions: int, factor_columns: int, is_parallel: bool
) -> Workspace:
    """Return a new workspace for `size` candidates, with room for a Cholesky factor."""
    workspace = Workspace(centre=np.empty(dimensions), cholesky=np.empty(size * factor_columns))
    workspace.site_scales, workspace.gains, workspace.modular_scores = np.empty((3, size))
    workspace.upper_bounds, workspace.state, workspace.a = np.empty((3, size))
    workspace.unmasked, workspace.picks, workspace.ids = np.empty((3, size), np.int64)
    workspace.update(
        gain_scales=np.empty(size), updating=kernels.updating, starting=kernels.starting
    )
    _give_threads(workspace, is_parallel, 0)
    return workspace


def _give_threads(workspace: Workspace, is_parallel: bool, sums: int) -> None:
    """Let the workspace launch tasks with so many sums, on all threads or only on its own."""
    workspace.launch = tasks.launch.address
    workspace.workers = (
        tasks.workers_for(sums) if is_parallel else tasks.Workers(threads=1, min_time=1.0)
    )
