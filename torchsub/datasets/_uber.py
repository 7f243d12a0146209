"""Uber pickups."""

import csv
import numbers
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._files import PathLike, bad_line, read_lines

_NAMES = {"lat", "latitude"}, {"lon", "lng", "long", "longitude"}
_HEADER_LINES = 50


class Pickups(NamedTuple):
    """(latitude, longitude) in degrees, as float64: `points` is (N, 2) and `centres` is (n, 2)."""

    points: Tensor
    centres: Tensor


def load_uber(path: PathLike, centres: int | PathLike = 100, seed: int = 0) -> Pickups:
    """Read pickups from a CSV file, plain or zipped, with columns Lat and Lon.

    The paper's problem is `FacilityLocation.from_points(points, centres, "manhattan")`.

    Args:
        centres: how many k-means centres to find, with scikit-learn; or a CSV file of them.
        seed: for k-means.
    """
    points = _read_places(path)
    if not isinstance(centres, numbers.Integral):
        return Pickups(torch.from_numpy(points), torch.from_numpy(_read_places(centres)))  # type: ignore[arg-type]
    if not 1 <= int(centres) <= len(points):
        raise ValueError(
            f"centres={centres} must lie between 1 and the {len(points)} pickups in {path}."
        )
    try:
        from sklearn.cluster import KMeans
    except ImportError as error:
        raise ImportError("k-means centres need scikit-learn: pip install scikit-learn.") from error
    found = KMeans(centres, n_init=1, random_state=seed).fit(points).cluster_centers_
    return Pickups(torch.from_numpy(points), torch.from_numpy(found))


def _read_places(path: PathLike) -> np.ndarray:
    lines = read_lines(path, "*.csv*")
    start, delimiter, header, (latitude, longitude) = _find_header(path, lines)
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
    places, done = [], 0

    def fault(cause: str) -> ValueError:
        return bad_line(path, start + 2 + done, lines[start + 1 + done], cause)

    try:
        for cells in reader:
            # A quoted line break is fine, unless the quote has swallowed other rows.
            spanned = lines[start + 1 + done : start + 1 + reader.line_num]
            if len(spanned) > 1 and "".join(spanned).count(delimiter) > len(header):
                raise fault("a quotation mark is not closed")
            if "".join(cells).strip():
                if len(cells) < len(header) or "".join(cells[len(header) :]).strip():
                    raise fault(f"there are {len(cells)} fields, but the header has {len(header)}")
                place = _degrees(cells[latitude]), _degrees(cells[longitude])
                if abs(place[0]) <= 90 and abs(place[1]) <= 180:
                    places.append(place)
                elif _names(cells) != header:  # files that were joined repeat their header
                    found = f"{cells[latitude]!r} and {cells[longitude]!r}"
                    raise fault(f"{found} are not a latitude and a longitude in degrees")
            done = reader.line_num
    except csv.Error as error:
        raise fault(f"a quotation mark is not closed ({error})") from error
    if not places:
        raise bad_line(path, start + 1, lines[start], "no rows follow the header")
    return np.array(places)


def _find_header(path: PathLike, lines: list[str]) -> tuple[int, str, list[str], list[int]]:
    for number, line in enumerate(lines[:_HEADER_LINES]):
        for delimiter in ",;\t|":
            header = _names(
                next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            )
            found = [[i for i, name in enumerate(header) if name in names] for names in _NAMES]
            if all(found):
                if any(len(columns) > 1 for columns in found):
                    raise bad_line(path, number + 1, line, "the header names a coordinate twice")
                return number, delimiter, header, [columns[0] for columns in found]
    raise bad_line(path, 1, lines[0], "there is no header with the columns Lat and Lon")


def _names(cells: list[str]) -> list[str]:
    names = [cell.strip().lower() for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _degrees(cell: str) -> float:
    try:  # degrees never reach a thousand, so a comma can only be a decimal one
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return float("nan")
