"""Kernels over a stored matrix or over points: each reduces tiles as they are produced."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..formulas import Formula
from ..sources import Dense, Points, Rows
from .launch import (
    COLUMNS,
    EXTRA,
    IDS,
    PROGRAMS,
    WEIGHT,
    A,
    B,
    combined,
    device_function,
    ids_at,
    kernel,
    launch,
    numbers_at,
    span,
    vectors,
)
from .tiles import describe, load_tile


def gains(
    source: Dense | Points,
    formula: Formula,
    rows: Rows,
    candidates: Tensor | None,
    mask: Tensor | None,
) -> Tensor:
    (arguments, constants), device = describe(source, narrow=False), source.device
    width = source.width(candidates)
    # A hundred candidates cannot fill a GPU, so the rows are split too. Each split writes its own
    # partial sums: float atomics would add them in a new order on every run.
    blocks = triton.cdiv(width, constants["BLOCK_COLUMNS"])
    splits = min(triton.cdiv(PROGRAMS, blocks), triton.cdiv(rows.size, constants["BLOCK_ROWS"]))
    partial = torch.empty((splits, width), dtype=torch.float64, device=device)
    arguments += (
        *vectors(device, rows, candidates, mask, torch.bool),
        partial,
        rows.size,
        width,
        splits,
    )
    launch(
        sum_tiles,
        blocks * splits,
        device,
        *arguments,
        FORMULA=device_function(formula),
        **constants,
    )
    return partial.sum(0)


def fold(
    source: Dense | Points,
    formula: Formula,
    largest: bool,
    rows: Rows,
    candidates: Tensor | None,
    scale: Tensor | None,
    out: Tensor,
) -> None:
    (arguments, constants), device = describe(source, narrow=True), source.device
    arguments += (
        *vectors(device, rows, candidates, scale, torch.float64),
        out,
        rows.size,
        source.width(candidates),
    )
    programs = triton.cdiv(rows.size, constants["BLOCK_ROWS"])
    launch(
        fold_tiles,
        programs,
        device,
        *arguments,
        FORMULA=device_function(formula),
        LARGEST=largest,
        **constants,
    )


def entries(source: Dense | Points, rows: Rows, candidates: Tensor | None) -> Tensor:
    (arguments, constants), device = describe(source, narrow=True), source.device
    out = torch.empty((rows.size, source.width(candidates)), dtype=source.dtype, device=device)
    ids, _, _, _, columns, _, present = vectors(device, rows, candidates, None, torch.bool)
    programs = triton.cdiv(rows.size, constants["BLOCK_ROWS"])
    programs *= triton.cdiv(out.shape[1], constants["BLOCK_COLUMNS"])
    launch(
        store_tiles,
        programs,
        device,
        *arguments,
        ids,
        columns,
        present,
        out,
        *out.shape,
        **constants,
    )
    return out


@kernel
def sum_tiles(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    row_stride: tl.int64,
    column_stride: tl.int64,
    mode: tl.int64,
    knob_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    a_ptr: tl.tensor,
    b_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    present: tl.int64,
    out_ptr: tl.tensor,
    size: tl.int64,
    width: tl.int64,
    splits: tl.int64,
    FORMULA: tl.constexpr,
    KIND: tl.constexpr,
    LINK: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> None:
    blocks = tl.cdiv(width, BLOCK_COLUMNS)
    split = tl.program_id(0).to(tl.int64) // blocks
    slots = span(tl.program_id(0) % blocks, BLOCK_COLUMNS)
    column_ok = (slots < width) & (
        numbers_at(mask_ptr, slots, slots < width, present & EXTRA, 1) != 0
    )
    columns = ids_at(columns_ptr, slots, column_ok, present & COLUMNS)
    total = tl.zeros((BLOCK_ROWS, BLOCK_COLUMNS), tl.float64)
    for first in range(split * BLOCK_ROWS, size, splits * BLOCK_ROWS):
        places = first + tl.arange(0, BLOCK_ROWS).to(tl.int64)
        row_ok = places < size
        rows = ids_at(ids_ptr, places, row_ok, present & IDS)
        x = load_tile(
            x_ptr,
            y_ptr,
            centre_ptr,
            row_stride,
            column_stride,
            mode,
            knob_ptr,
            rows,
            columns,
            row_ok,
            column_ok,
            KIND,
            LINK,
            PRECISION,
        )
        weight = numbers_at(weight_ptr, places, row_ok, present & WEIGHT, 1.0)[:, None]
        a = numbers_at(a_ptr, places, row_ok, present & A, 0.0)[:, None]
        b = numbers_at(b_ptr, places, row_ok, present & B, 0.0)[:, None]
        total += tl.where(row_ok[:, None] & column_ok[None, :], weight * FORMULA(x, a, b), 0.0)
    tl.store(out_ptr + split * width + slots, tl.sum(total, 0), slots < width)


@kernel
def fold_tiles(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    row_stride: tl.int64,
    column_stride: tl.int64,
    mode: tl.int64,
    knob_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    a_ptr: tl.tensor,
    b_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    scale_ptr: tl.tensor,
    present: tl.int64,
    out_ptr: tl.tensor,
    size: tl.int64,
    width: tl.int64,
    FORMULA: tl.constexpr,
    LARGEST: tl.constexpr,
    KIND: tl.constexpr,
    LINK: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> None:
    places = span(tl.program_id(0), BLOCK_ROWS)
    row_ok = places < size
    rows = ids_at(ids_ptr, places, row_ok, present & IDS)
    a = numbers_at(a_ptr, places, row_ok, present & A, 0.0)[:, None]
    b = numbers_at(b_ptr, places, row_ok, present & B, 0.0)[:, None]
    total = tl.load(out_ptr + places, row_ok, 0.0)
    for first in range(0, width, BLOCK_COLUMNS):
        slots = first + tl.arange(0, BLOCK_COLUMNS).to(tl.int64)
        column_ok = slots < width
        columns = ids_at(columns_ptr, slots, column_ok, present & COLUMNS)
        x = load_tile(
            x_ptr,
            y_ptr,
            centre_ptr,
            row_stride,
            column_stride,
            mode,
            knob_ptr,
            rows,
            columns,
            row_ok,
            column_ok,
            KIND,
            LINK,
            PRECISION,
        )
        scale = numbers_at(scale_ptr, slots, column_ok, present & EXTRA, 1.0)[None, :]
        total = combined(total, scale * FORMULA(x, a, b), column_ok[None, :], LARGEST)
    tl.store(out_ptr + places, total, row_ok)


@kernel
def store_tiles(
    x_ptr: tl.tensor,
    y_ptr: tl.tensor,
    centre_ptr: tl.tensor,
    row_stride: tl.int64,
    column_stride: tl.int64,
    mode: tl.int64,
    knob_ptr: tl.tensor,
    ids_ptr: tl.tensor,
    columns_ptr: tl.tensor,
    present: tl.int64,
    out_ptr: tl.tensor,
    size: tl.int64,
    width: tl.int64,
    KIND: tl.constexpr,
    LINK: tl.constexpr,
    PRECISION: tl.constexpr,
    BLOCK_ROWS: tl.constexpr,
    BLOCK_COLUMNS: tl.constexpr,
) -> None:
    blocks = tl.cdiv(width, BLOCK_COLUMNS)
    places = span(tl.program_id(0) // blocks, BLOCK_ROWS)
    slots = span(tl.program_id(0) % blocks, BLOCK_COLUMNS)
    row_ok, column_ok = places < size, slots < width
    rows = ids_at(ids_ptr, places, row_ok, present & IDS)
    columns = ids_at(columns_ptr, slots, column_ok, present & COLUMNS)
    x = load_tile(
        x_ptr,
        y_ptr,
        centre_ptr,
        row_stride,
        column_stride,
        mode,
        knob_ptr,
        rows,
        columns,
        row_ok,
        column_ok,
        KIND,
        LINK,
        PRECISION,
    )
    inside = row_ok[:, None] & column_ok[None, :]
    tl.store(
        out_ptr + places[:, None] * width + slots[None, :], x.to(out_ptr.dtype.element_ty), inside
    )
