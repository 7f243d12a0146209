"""Maximum coverage: facility location on entries of 0 and 1."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._entries.points import PointRecipe, fingerprint
from .._entries.similarities import ball_radius, ball_source
from .._entries.space import MetricLike
from .._entries.stored import as_incidence, matrix_source
from .._input import checks, vectors
from .._input import sets as readers
from .._input.domain import Domain
from .._input.groups import Groups, parse_groups
from .._input.labels import Labels
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from .._oracle.covering import CoveringPart
from .._oracle.distances import DistancePart
from .._oracle.rules import Best
from .._process.calls import public_call
from .built_in import BuiltIn, CommonArguments, parsed_arguments
from .facility import distances_between


class Coverage(BuiltIn):
    """F(S) = the total weight of the rows that some candidate in S covers.

    Examples:
        >>> import torchsub as ts
        >>> ts.Coverage([[1, 0], [1, 1], [0, 0]]).value([0])
        2.0

    Args:
        incidence: (N, n), dense or sparse. Candidate e covers row i if the entry is not 0.
        weights, device, dtype: as for `FacilityLocation`. Entries are 0 or 1, whatever the dtype.
    """

    def __init__(
        self,
        incidence: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        with parsed_arguments("incidence", incidence, weights, device, dtype) as args:
            matrix, weights, dtype, budget = args
            # Casting to `dtype` first could round a small entry to 0.
            loaded = matrix_source(matrix, Domain("incidence"), None, budget, convert=as_incidence)
            part = CoveringPart(type(self).__name__, loaded.source, Best(), weights, budget)
            candidates = args.columns._replace(are_columns=not isinstance(incidence, Matrix))
            self._set_part(part, candidates, dtype, loaded.bad_entry)

    @classmethod
    def from_points(
        cls,
        points: Any,
        candidates: Any = None,
        metric: MetricLike = "euclidean",
        *,
        radius: float,
        memory_limit: float | None = None,
        groups: Any = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> Coverage:
        """A candidate covers the points within `radius` of it, the boundary included.

        With "haversine" and a radius in kilometres, this is the maximal covering location problem.
        A result assigns each covered row to its nearest pick, as for facility location.

        Examples:
            >>> import torchsub as ts
            >>> ts.maximize(ts.Coverage.from_points([[0], [1], [2], [9]], radius=1), 1).value
            3.0

        Args:
            points, candidates, metric, memory_limit: as for `FacilityLocation.from_points`.
            groups: as there. A candidate then covers only the points of its own group.
        """
        device = checks.device_for(device, points, candidates)
        radius = checks.number("radius", radius, 0)
        with parsed_arguments("points", points, weights, device, dtype) as args:
            sites, ground_set = args.candidate_points(candidates, metric)
            budget = MemoryBudget.from_limit(device, memory_limit)
            args, groups = args._replace(budget=budget), parse_groups(groups, args.matrix, sites)
            build = partial(
                ball_source, metric=metric, radius=radius, dtype=args.dtype, budget=budget
            )
            source, bad_entry = build(args.matrix, sites)
            source = args.with_groups(source, groups, PointRecipe(sites, build), outside=0.0)
            part = CoveringPart(cls.__name__, source, Best(), args.weights, budget)
            part.fingerprint = f"{fingerprint(sites, groups)}, radius {radius}"
            part.ball_distances = _BallDistances(args, sites, metric, groups, radius)
            return cls._from_part(part, ground_set, args.dtype, bad_entry)

    @classmethod
    def from_edges(
        cls,
        rows: Any,
        columns: Any,
        *,
        shape: tuple[int, int] | None = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> Coverage:
        """Candidate `columns[j]` covers row `rows[j]`. Edges may repeat.

        Integer ids from 0 to about 10⁸ are positions. Strings and larger integers are labels, and
        take their positions in sorted order.

        Examples:
            >>> import torchsub as ts
            >>> ts.maximize(ts.Coverage.from_edges(["u", "v", "v"], ["B", "B", "A"]), 1).labels
            ['B']

        Args:
            shape: (N, n); by default just enough for the largest ids and for `weights`.
        """
        device = checks.device_for(device, rows, columns)
        with public_call("reading the edges"):
            weights = None if weights is None else vectors.amounts("weights", weights, "row")
            incidence = readers.from_edges(rows, columns, shape, weights)
            return cls(incidence, weights=weights, device=device, dtype=dtype)

    @classmethod
    def from_sets(
        cls,
        sets: Iterable[Iterable[Any]],
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> Coverage:
        """Each set is a candidate, and its elements are the rows that it covers.

        Examples:
            >>> import torchsub as ts
            >>> ts.maximize(ts.Coverage.from_sets([{"a"}, {"a", "b"}, {"c"}]), 2).indices
            tensor([1, 2])

        Args:
            sets: collections of hashable elements, or a mapping or a series of them, whose keys
                become labels. The distinct elements are the rows. NaN and None are padding.
                A boolean or sparse matrix has a row for each set and a column for each element.
                The elements of a set such as `{"file": [1, 2]}` are the pairs ("file", 1), ...
            weights: a mapping from element to weight, or a vector that integer elements index.
        """
        with public_call("reading the sets"):
            weights = None if weights is None else vectors.amounts("weights", weights, "element")
            if weights is not None and weights.labels is not None:
                # A series of weights is treated as a mapping: it must name every element.
                weights = weights._replace(labels=Labels(weights.labels.names, are_keys=True))
            incidence = readers.from_sets(sets, weights)
            return cls(incidence, weights=weights, device=device, dtype=dtype)


@dataclass
class _BallDistances:
    """Returns the distances behind a coverage by balls. They are built when first needed."""

    args: CommonArguments
    sites: Matrix
    metric: MetricLike
    groups: Groups | None
    radius: float
    part: DistancePart | None = None

    def __call__(self) -> DistancePart:
        if self.part is None:
            part, bad_entry = distances_between(
                self.args, self.sites, self.metric, self.groups, "Coverage"
            )
            if bad_entry is not None:
                raise bad_entry
            part.radius, self.part = ball_radius(self.metric, self.radius), part
        return self.part
