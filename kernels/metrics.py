"""The table of metrics. An entry holds all that the package knows about one metric.

The distance between two points x and y with d coordinates is defined as

    finish(Σₜ term(xₜ, yₜ), Σₜ second_term(xₜ, yₜ), d)

where the first sum may be a maximum, and most metrics have no second one. Like those of
`formulas.py`, these functions are written once. Torch runs them as they are, and Numba and Triton
compile them. No other module compares the name of a metric: each reads the fields of its entry.

How to add a metric
-------------------
1. In this file, write its functions and add an entry to `METRICS`. This is a complete metric:

       def squared_chi(x: Any, y: Any) -> Any:
           size = op.abs(x) + op.abs(y)
           return (x - y) * (x - y) / op.where(size > 0, size, 1.0)

       Metric("chi2", squared_chi)

   It then works on every backend, for dense, streamed and sparse points. By default it is computed
   in float64, so it needs no error analysis. The other fields of `Metric` are optional, but set
   `coordinate_time` if the term divides, or calls a function: see the figures beside it.
2. Add its name to the table of metrics in docs/objectives.md, which is the only list of them.
3. tests/entries/test_metrics.py compares every entry with SciPy's `cdist` of the same name, on
   every backend. If SciPy has no such metric, add a plain formula to `REFERENCES` there. Run:

       pytest tests/entries/test_metrics.py -k "chi2 or documented" -m ""  # it needs no GPU

The functions must keep to what all three backends accept:

- Define each with `def` at the top level, and use no global but `op`. Use no `if` and no `**`.
- Use arithmetic, comparisons, and `op.abs`, `where`, `sqrt`, `exp`, `log`, `log1p`, `maximum`,
  `minimum` and `pow`. `maximum` and `minimum` take no literal. `pow` takes a base that is not
  negative, and a positive literal exponent.
- Both sides of `op.where` are evaluated, so guard a divisor and not the quotient, as above.
- The distance must be symmetric, finite and not negative, and 0 between equal points. It need not
  satisfy the triangle inequality.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, IntEnum, auto
from typing import Any

import torch

Term = Callable[[Any, Any], Any]
Finish = Callable[[Any, Any, Any], Any]
op: Any = torch
MAX_COORDINATE = 1e140  # sums of squares of such coordinates are still finite in float64


def squared_difference(x: Any, y: Any) -> Any:
    step = x - y
    return step * step


def absolute_difference(x: Any, y: Any) -> Any:
    return op.abs(x - y)


def mismatch(x: Any, y: Any) -> Any:
    return 1.0 * (x - y != 0)


def negated_product(x: Any, y: Any) -> Any:
    return -(x * y)


def sum_of_both(x: Any, y: Any) -> Any:
    return x + y


def unchanged(total: Any, second: Any, dimensions: Any) -> Any:
    return total


def square_root(total: Any, second: Any, dimensions: Any) -> Any:
    return op.sqrt(total)


def mean(total: Any, second: Any, dimensions: Any) -> Any:
    return total / dimensions


def jaccard_ratio(total: Any, second: Any, dimensions: Any) -> Any:
    """Return |A △ B| / |A ∪ B|, from `total` = |A △ B| and `second` = |A| + |B|."""
    twice_union = second + total
    return 2 * total / op.where(twice_union > 1, twice_union, 1.0)


class FastPath(IntEnum):
    """A loop that every backend has in hand-written form. Each computes one fixed definition."""

    SQUARES = auto()  # Σ (x − y)² or its `square_root`, from inner products if d is large
    ABSOLUTES = auto()  # Σ |x − y|
    LARGEST = auto()  # max |x − y|
    UNEQUAL = auto()  # the fraction of the coordinates that differ
    JACCARD = auto()  # `jaccard_ratio`, from inner products of vectors of 0 and 1
    PRODUCTS = auto()  # −Σ x·y


class Embedding(Enum):
    """How points are transformed before they are compared. `_entries/space.py` does it."""

    NONZERO = auto()  # 1 for each coordinate that is not 0
    DIRECTIONS = auto()  # scaled to length √½, so that the squared distance is 1 − cos
    CENTRED_DIRECTIONS = auto()  # the same, after subtracting each vector's mean
    SPHERE = auto()  # from latitude and longitude to the unit sphere


class SparseMethod(Enum):
    """How sparse points are compared. `_entries/sparse_points.py` has a class for each method."""

    TERMS = auto()  # from the definition, which requires every term to be 0 at x = y = 0
    SQUARES = auto()  # the others all use sparse matrix products
    PRODUCTS = auto()
    JACCARD = auto()
    CORRELATION = auto()


@dataclass(frozen=True, eq=False)
class Metric:
    """One entry of the table. The defaults give right answers for any metric with a `term`."""

    name: str
    # What one coordinate contributes. It is None only if the kernels compute `base` instead.
    term: Term | None = None
    finish: Finish = unchanged
    _: KW_ONLY
    takes_max: bool = False  # the largest `term` counts, instead of their sum
    second_term: Term | None = None  # its sum is the argument `second` of `finish`
    aliases: tuple[str, ...] = ()
    is_public: bool = True  # users may pass its name as `metric=`

    # The hand-written loop that computes exactly this definition, if there is one.
    fast_path: FastPath | None = None
    # Nanoseconds of one core for each coordinate of one pair. It sizes tasks, and influences which
    # algorithm runs. The default is guessed, for sums and products. A division was measured at 0.9,
    # and a logarithm at 13. Too low a value makes `maximize` run exact greedy where it is slow.
    coordinate_time: float = 0.2
    # Whether the bounds of `rounding.py` hold, so that float32 points are compared in float32. They
    # do if terms are not negative, take at most three roundings, and stay within float32's range
    # for coordinates from 2⁻³⁹ to 10¹⁵, and `finish` adds at most one more rounding.
    allows_float32: bool = False
    # Whether a common offset may be subtracted from float64 points before they are rounded to
    # float32. It keeps more digits, but requires a distance that is smooth in x − y alone.
    is_shift_invariant: bool = False
    # Larger coordinates are refused. Lower it if a term grows faster than a square.
    max_coordinate: float = MAX_COORDINATE
    is_for_bits: bool = False  # bytes that look like packed bits cause a warning

    embedding: Embedding | None = None
    base: Metric | None = None  # what the kernels compute on the embedded points, if not `term`
    sparse: SparseMethod | None = SparseMethod.TERMS  # None refuses sparse points

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle an entry of the table by its name, so that it stays the same object."""
        return (lookup, (self.name,)) if self in METRICS else super().__reduce_ex__(protocol)

    @property
    def in_kernels(self) -> Metric:
        """The metric that the kernels compute once the points are embedded."""
        return self.base or self

    @property
    def is_inner_product(self) -> bool:
        """Whether entries are inner products, which unlike distances have no geometry."""
        return self.fast_path is FastPath.PRODUCTS

    @property
    def expands_into_products(self) -> bool:
        """Whether it can be computed from ‖x‖² + ‖y‖² − 2·x·y."""
        return self.fast_path is FastPath.SQUARES

    @property
    def takes_root(self) -> bool:
        return self.finish is square_root

    @property
    def is_angular(self) -> bool:
        """Whether it is 1 − cos of an angle between the vectors."""
        return self.embedding in (Embedding.DIRECTIONS, Embedding.CENTRED_DIRECTIONS)


SQEUCLIDEAN = Metric(
    "sqeuclidean",
    squared_difference,
    fast_path=FastPath.SQUARES,
    coordinate_time=0.016,
    allows_float32=True,
    is_shift_invariant=True,
    sparse=SparseMethod.SQUARES,
)
METRICS = [
    SQEUCLIDEAN,
    Metric(
        "euclidean",
        squared_difference,
        square_root,
        aliases=("l2",),
        fast_path=FastPath.SQUARES,
        coordinate_time=0.016,
        allows_float32=True,
        is_shift_invariant=True,
        sparse=SparseMethod.SQUARES,
    ),
    Metric(
        "manhattan",
        absolute_difference,
        aliases=("cityblock", "l1"),
        fast_path=FastPath.ABSOLUTES,
        coordinate_time=0.045,
        allows_float32=True,
        is_shift_invariant=True,
    ),
    Metric(
        "chebyshev",
        absolute_difference,
        takes_max=True,
        fast_path=FastPath.LARGEST,
        coordinate_time=0.045,
        allows_float32=True,
        is_shift_invariant=True,
    ),
    Metric(
        "hamming",
        mismatch,
        mean,
        fast_path=FastPath.UNEQUAL,
        coordinate_time=0.045,
        allows_float32=True,
        is_for_bits=True,
    ),
    Metric(
        "jaccard",
        absolute_difference,
        jaccard_ratio,
        second_term=sum_of_both,
        fast_path=FastPath.JACCARD,
        coordinate_time=0.016,
        allows_float32=True,
        is_for_bits=True,
        embedding=Embedding.NONZERO,
        sparse=SparseMethod.JACCARD,
    ),
    Metric("cosine", embedding=Embedding.DIRECTIONS, base=SQEUCLIDEAN, sparse=SparseMethod.SQUARES),
    Metric(
        "correlation",
        embedding=Embedding.CENTRED_DIRECTIONS,
        base=SQEUCLIDEAN,
        sparse=SparseMethod.CORRELATION,
    ),
    # Points with two coordinates are always made dense.
    Metric("haversine", embedding=Embedding.SPHERE, base=SQEUCLIDEAN, sparse=None),
    # The similarity "dot". An entry is a negated distance, so its "distance" is −x·y.
    Metric(
        "dot",
        negated_product,
        is_public=False,
        fast_path=FastPath.PRODUCTS,
        coordinate_time=0.016,
        allows_float32=True,
        sparse=SparseMethod.PRODUCTS,
    ),
]


def lookup(metric: str | Metric) -> Metric:
    """Return the entry that has this name or alias. An entry is returned as it is."""
    if isinstance(metric, Metric):
        return metric
    for entry in METRICS:
        if metric == entry.name or metric in entry.aliases:
            return entry
    raise ValueError(f"The metric {metric!r} is not in the table of kernels/metrics.py.")


def public_names() -> tuple[str, ...]:
    """Return what users may pass as `metric=`: the names, and then the aliases."""
    public = [entry for entry in METRICS if entry.is_public]
    aliases = sorted(alias for entry in public for alias in entry.aliases)
    return *(entry.name for entry in public), *aliases


def bit_metric_names() -> list[str]:
    """Return the names and aliases of the metrics that are meant for vectors of bits."""
    return [name for entry in METRICS if entry.is_for_bits for name in (entry.name, *entry.aliases)]


def selects_product(name: str) -> bool:
    """Return True for the inner product and False for the squared distance, and refuse the rest.

    `Backend.compare_with_vector` supports only these two.
    """
    metric = lookup(name)
    if not metric.is_inner_product and metric is not SQEUCLIDEAN:
        raise ValueError(f"Only inner products and squared distances work here, not {name!r}.")
    return metric.is_inner_product
