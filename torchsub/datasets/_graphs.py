"""Bipartite graphs for `Coverage`: KONECT edge lists and FIMI baskets."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ._files import PathLike, bad_line, read_lines

_SEPARATORS = str.maketrans(',;"', "   ")


class Graph(NamedTuple):
    """`incidence` is (N, n). Row i is `row_ids[i]` in the file, and column e is `column_ids[e]`."""

    incidence: csr_array
    row_ids: np.ndarray
    column_ids: np.ndarray


def load_konect(path: PathLike) -> Graph:
    """Read a KONECT edge list, or the archive or folder that holds its `out.*` file.

    Left vertices are rows (in Discogs, labels) and right vertices are candidates (styles).
    Weights, time stamps and repeats of an edge are ignored.
    """
    ends = array("q")
    for ids in _id_lines(path, "out.*", 2):
        ends.extend(ids)
    return _graph(*np.asarray(ends).reshape(-1, 2).T)


def load_baskets(path: PathLike) -> Graph:
    """Read a FIMI file, with one basket of item ids a line. Baskets are rows, numbered from 0."""
    baskets = list(_id_lines(path, "*.dat*", None))
    rows = np.repeat(np.arange(len(baskets)), [len(basket) for basket in baskets])
    return _graph(rows, np.array([item for basket in baskets for item in basket]))


def _id_lines(path: PathLike, pattern: str, count: int | None) -> Iterator[list[int]]:
    """Yield the first `count` ids of each line, or all. Comments and titles are skipped."""
    lines, titles, started = read_lines(path, pattern), 0, False
    for number, line in enumerate(lines, 1):
        fields = line.translate(_SEPARATORS).split()[:count]
        if not fields or fields[0][0] in "%#":
            continue
        if not started and titles < 2 and fields[0][0].isalpha():  # a title, then column names
            titles += 1
            continue
        if len(fields) < (count or 1):
            raise bad_line(path, number, line, "an edge needs two ids")
        for field in fields:
            if not field.isdecimal() or len(field) > 18:
                raise bad_line(path, number, line, f"{field!r} is not an id, a whole number from 0")
        started = True
        yield [int(field) for field in fields]
    if not started:
        raise bad_line(path, 1, lines[0], "the file holds no ids")


def _graph(left: np.ndarray, right: np.ndarray) -> Graph:
    row_ids, rows = np.unique(left, return_inverse=True)
    column_ids, columns = np.unique(right, return_inverse=True)
    ends = rows.astype(np.int32), columns.astype(np.int32)
    return Graph(csr_array((np.ones(len(rows), bool), ends)), row_ids, column_ids)
