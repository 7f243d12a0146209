"""Bipartite graphs for `Coverage`: KONECT edge lists and FIMI baskets."""

import re
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._input import checks
from ._files import PathLike, bad_line, read_lines

_SEPARATORS = str.maketrans(',;"', "   ")
_HEADER_LINES = 20
_EMPTY_CELL = r'("")?[,;\t]'
_INDEX_HEADER = re.compile(rf'{_EMPTY_CELL}|"?(unnamed: 0|index)"?[,;\t]', re.IGNORECASE)


class Graph(NamedTuple):
    """`incidence` is (N, n). Row i is `row_ids[i]` in the file, and column e is `column_ids[e]`."""

    incidence: csr_array
    row_ids: np.ndarray
    column_ids: np.ndarray


def load_konect(path: PathLike) -> Graph:
    """Read a KONECT edge list, or the archive or folder that holds its `out.*` file.

    Left vertices are rows (in Discogs, labels) and right vertices are candidates (styles). In an
    undirected graph every vertex is both, and covers its neighbours. Weights, time stamps and
    repeats of an edge are ignored. Matrix Market files and CSV files from pandas are read too.
    """
    lines = read_lines(path, "out.*")
    header = [line.translate(_SEPARATORS).lower().split() for line in lines[:_HEADER_LINES]]
    header = [fields for fields in header if fields and fields[0][0] == "%"]
    is_market = bool(header) and header[0][0] == "%%matrixmarket"
    if is_market and "coordinate" not in header[0]:
        raise bad_line(path, 1, lines[0], "a Matrix Market file must be in coordinate form")
    records = _id_lines(path, lines, 2)
    promised = None
    if is_market:
        promised = int("".join(next(records)[1][2:3]) or 0)
    elif len(header) > 1 and len(header[1]) in (2, 4) and all(map(str.isdecimal, header[1][1:])):
        promised = int(header[1][1])

    ends, widths, zeros = array("q"), set(), 0
    for ids, fields in records:
        widths.add(len(fields))
        if is_market and len(fields) == 3 and not fields[2].strip("-+0.e"):
            zeros += 1
        else:
            ends.extend(ids)
    left, right = np.asarray(ends).reshape(-1, 2).T
    if promised is not None and len(left) + zeros < promised:
        checks.warn(
            f"{path} counts {promised} edges in its header, but holds {len(left) + zeros}. "
            "It may have been cut short."
        )
    if not header and widths and min(widths) > 2 and _counts_from_zero(left):
        raise ValueError(
            f"{path} has a first column that only counts the lines, like the index that pandas "
            "saves. Save it with index=False. If that column does hold vertices, drop the third."
        )
    if header and {"sym", "%sym", "symmetric", "skew-symmetric", "hermitian"} & {*header[0]}:
        left, right = np.append(left, right), np.append(right, left)
    return _graph(left, right)


def load_baskets(path: PathLike) -> Graph:
    """Read a FIMI file, with one basket of item ids a line. Baskets are rows, numbered from 0."""
    lines = read_lines(path, "*.dat*")
    if lines[0].lower().startswith("%%matrixmarket"):
        raise bad_line(path, 1, lines[0], "this is a Matrix Market file, which load_konect reads")
    baskets = [ids for ids, _ in _id_lines(path, lines, None)]
    rows = np.repeat(np.arange(len(baskets)), [len(basket) for basket in baskets])
    return _graph(rows, np.array([item for basket in baskets for item in basket]))


def _id_lines(
    path: PathLike, lines: list[str], count: int | None
) -> Iterator[tuple[list[int], list[str]]]:
    """Yield the first `count` ids of each line, or all, and its fields. Titles are skipped."""
    titles, started, skipped = 0, False, 0
    for number, line in enumerate(lines, 1):
        fields = line.translate(_SEPARATORS).split()
        if not fields or fields[0][0] in "%#":
            continue
        if (
            not started
            and not skipped
            and _INDEX_HEADER.match(line)
            and not _is_indented(lines, number)
        ):
            skipped = 1  # the index of a saved frame
            continue
        if not started and titles < 2 and fields[0][0].isalpha():  # a title, then column names
            titles += 1
            continue
        fields = fields[skipped:]
        if len(fields) < (count or 0):
            raise bad_line(path, number, line, "an edge needs two ids")
        for field in fields[:count]:
            if not field.isdecimal() or len(field) > 18:
                raise bad_line(path, number, line, f"{field!r} is not an id, a whole number from 0")
        started = True
        yield [int(field) for field in fields[:count]], fields
    if not started:
        raise bad_line(path, 1, lines[0], "the file holds no ids")


def _is_indented(lines: list[str], number: int) -> bool:
    """Whether the next line starts with an empty cell too, so that the first column is blank."""
    following = (
        line for line in islice(lines, number, None) if line.translate(_SEPARATORS).strip()
    )
    return bool(re.match(_EMPTY_CELL, next(following, ",")))


def _counts_from_zero(ids: np.ndarray) -> bool:
    return len(ids) > 1 and bool((ids == np.arange(len(ids))).all())


def _graph(left: np.ndarray, right: np.ndarray) -> Graph:
    row_ids, rows = np.unique(left, return_inverse=True)
    column_ids, columns = np.unique(right, return_inverse=True)
    ends = rows.astype(np.int32), columns.astype(np.int32)
    return Graph(csr_array((np.ones(len(rows), bool), ends)), row_ids, column_ids)
