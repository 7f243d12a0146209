"""Facility location: each row counts its best entry among the picks."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._entries.points import PointRecipe, distance_source, fingerprint
from .._entries.similarities import Similarity
from .._entries.space import MetricLike, parse_metric
from .._entries.stored import Loaded, flag_negated_distances, matrix_source
from .._input import checks, domain
from .._input.groups import Groups, parse_groups
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from .._oracle.distances import DistancePart
from .._oracle.facility import FacilityPart
from .._oracle.rules import Best, Bounded
from .built_in import BuiltIn, CommonArguments, parsed_arguments


class FacilityLocation(BuiltIn):
    """F(S) = Σᵢ weightᵢ · max_{e∈S} similarity[i, e], where a negative similarity counts as 0.

    Examples:
        >>> import torchsub as ts
        >>> ts.FacilityLocation([[3, 1, 0], [0, 2, 1]]).value([0, 2])
        4.0

    Args:
        similarity: (N, n), dense or sparse. It is used in place if it can be, and never changed.
        floor, cap: one number or (N,), not negative. A row whose best similarity is m then
            contributes (min(m, cap) − floor)₊.
        weights: (N,), not negative. A series or a mapping is matched to the rows' labels.
        device: by default the GPU that the data is on, else CUDA if present, else the CPU.
        dtype: the floating-point type that entries are stored in; by default the data's own.
    """

    def __init__(
        self,
        similarity: Any,
        floor: Any = None,
        cap: Any = None,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        with parsed_arguments("similarity", similarity, weights, device, dtype) as args:
            matrix, weights, dtype, budget = args
            loaded = matrix_source(matrix, domain.Domain("similarity"), dtype, budget)
            source, bad_entry, _ = flag_negated_distances("similarity", loaded)
            floor = None if floor is None else args.for_each_row("floor", floor)
            is_uncapped = cap is None or (isinstance(cap, float) and cap == math.inf)
            cap = None if is_uncapped else args.for_each_row("cap", cap)
            part = FacilityPart(
                type(self).__name__, source, _gain_rule(floor, cap), weights, budget
            )
            self._set_part(part, args.columns, dtype, bad_entry)

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """fⁱ(S) = maxₑ d(i, e) − min_{e∈S} d(i, e), so that the best set has the least cost.

        Examples:
            >>> import torchsub as ts
            >>> ts.FacilityLocation.from_distances([[0, 4, 9], [4, 0, 1]]).value([1])
            9.0

        Args:
            distances: (N, n), dense or sparse. An infinite or absent entry means that the
                candidate cannot serve the row. Serving more row weight then comes first, and a
                lower cost second.
        """
        with parsed_arguments("distances", distances, weights, device, dtype) as args:
            allowed = domain.distances("distances")
            loaded = matrix_source(args.matrix, allowed, args.dtype, args.budget, sign=-1.0)
            part, bad_entry = _distance_part(cls.__name__, loaded, args)
            return cls._from_part(part, args.columns, args.dtype, bad_entry)

    @classmethod
    def from_points(
        cls,
        points: Any,
        candidates: Any = None,
        metric: MetricLike = "sqeuclidean",
        memory_limit: float | None = None,
        *,
        neighbors: int | None = None,
        groups: Any = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """As `from_distances`, with distances computed as they are needed.

        Examples:
            >>> import torchsub as ts
            >>> objective = ts.FacilityLocation.from_points([[0], [1], [3], [20], [21], [26]])
            >>> ts.maximize(objective, 2).indices
            tensor([3, 1])

        Args:
            points: (N, d). A memory map is read only where a run needs it.
            candidates: (n, d); by default the points themselves.
            metric: a name from the manual's table of metrics, such as "cosine", "manhattan" or
                "haversine" (latitude and longitude in degrees, giving kilometres); or a function
                from (a, d) and (b, d) tensors to (a, b) distances.
            memory_limit: bytes of working memory; by default half of what is free. The N×n
                matrix is stored only if it fits and a method will read it several times.
            neighbors: after one pass, score each row for only this many nearest candidates. Rows
                still count by their true distance from the picks, and so does every report.
            groups: a label for each row, such as its class; with `candidates`, a pair (the rows'
                labels, the candidates' labels). A row is then served only within its group, and
                the groups share k by marginal gain. Every group gets a pick before any gets a
                second, and the cost is infinite until then.
        """
        device = checks.device_for(device, points, candidates)
        with parsed_arguments("points", points, weights, device, dtype) as args:
            sites, ground_set = args.candidate_points(candidates, metric)
            args = args._replace(budget=MemoryBudget.from_limit(device, memory_limit))
            count = None if neighbors is None else checks.integer("neighbors", neighbors, 1)
            if count is not None and groups is not None:
                raise ValueError(
                    "neighbors= cannot be combined with groups=. Leave it out: a row is compared "
                    "only with the candidates of its group in any case."
                )
            groups = parse_groups(groups, args.matrix, sites)
            part, bad_entry = distances_between(args, sites, metric, groups, cls.__name__)
            if bad_entry is None and count is not None and count < ground_set.size:
                part.find_neighbors(count)
            return cls._from_part(part, ground_set, args.dtype, bad_entry)

    @classmethod
    def from_embeddings(
        cls,
        x: Any,
        candidates: Any = None,
        similarity: str = "cosine",
        *,
        bandwidth: float | None = None,
        query: Any = None,
        known: Any = None,
        query_scale: float = 1.0,
        known_scale: float = 1.0,
        memory_limit: float | None = None,
        groups: Any = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> FacilityLocation:
        """fⁱ(S) = (min(mᵢ, query_scale·qᵢ) − known_scale·pᵢ)₊, with no N×n matrix.

        Here mᵢ, qᵢ and pᵢ are row i's best similarity, or 0 if that is negative, to the picks, to
        the queries and to the known points. With no query there is no cap.

        Examples:
            >>> import torchsub as ts
            >>> x = [[1, 0], [1, 0.1], [1, 0.2], [0, 1]]
            >>> ts.maximize(ts.FacilityLocation.from_embeddings(x), 1).indices
            tensor([2])
            >>> ts.maximize(ts.FacilityLocation.from_embeddings(x, known=[[1, 0]]), 1).indices
            tensor([3])

        Args:
            x: (N, d), the rows to represent.
            candidates: (n, d); by default `x` itself.
            similarity: "cosine", which is 0 for a zero vector; "dot"; or "gaussian", which is
                exp(−‖x − y‖² / bandwidth²).
            bandwidth: by default the root mean square distance between two candidates. The
                objective shows it, and has it as `bandwidth`.
            query: (m, d) or (d,). Rows count only as far as they are like one of these.
            known: (m, d) or (d,). Rows count only beyond how well these already represent them.
            memory_limit: as for `from_points`.
            groups: as for `from_points`, but the similarity between groups is 0. So a group may
                get no pick if k is small. `query` and `known` apply to the rows of all groups.
        """
        device = checks.device_for(device, x, candidates)
        query_scale = checks.number("query_scale", query_scale, 0)
        known_scale = checks.number("known_scale", known_scale, 0)
        with parsed_arguments("x", x, weights, device, dtype) as args:
            sites, ground_set = args.candidate_points(candidates)
            budget = MemoryBudget.from_limit(device, memory_limit)
            kind = Similarity.parse(similarity, bandwidth, sites)
            groups, floor, cap = parse_groups(groups, args.matrix, sites), None, None
            source, bad_entry = kind.source(args.matrix, sites, args.dtype, budget)
            if bad_entry is None and query is not None:
                cap = query_scale * kind.best(args.matrix, "query", query, budget)
            if bad_entry is None and known is not None:
                floor = known_scale * kind.best(args.matrix, "known", known, budget)
            build = partial(kind.source, dtype=args.dtype, budget=budget)
            recipe = PointRecipe(sites, build).sharing_with(source)
            source = args.with_groups(source, groups, recipe, outside=0.0)
            part = FacilityPart(cls.__name__, source, _gain_rule(floor, cap), args.weights, budget)
            part.recipe, part.fingerprint = recipe, fingerprint(sites, groups)
            part.fingerprint += f", {kind.kind} {kind.bandwidth or 0:.9g}"
            return cls._from_part(part, ground_set, args.dtype, bad_entry, kind.bandwidth)


def distances_between(
    args: CommonArguments, sites: Matrix, metric: MetricLike, groups: Groups | None, kind: str
) -> tuple[DistancePart, domain.BadEntry | None]:
    """Return the part for the distances from the rows to `sites`, and its first invalid entry."""
    build = partial(
        distance_source, metric=parse_metric(metric), dtype=args.dtype, budget=args.budget
    )
    source, bad_entry = build(args.matrix, sites)
    recipe = PointRecipe(sites, build).sharing_with(source)
    source = args.with_groups(source, groups, recipe, outside=-math.inf)
    part, bad_entry = _distance_part(kind, Loaded(source, bad_entry), args)
    part.recipe, part.fingerprint = recipe, fingerprint(sites, groups)
    return part, bad_entry


def _distance_part(
    kind: str, loaded: Loaded, args: CommonArguments
) -> tuple[DistancePart, domain.BadEntry | None]:
    """Return the part for a source of negated distances, and its first invalid entry."""
    part = DistancePart(kind, loaded.source, args.weights, args.budget)
    try:
        if loaded.bad_entry is None:
            part.replace_unreachable(loaded.has_infinity)
    except domain.BadEntry as error:
        return part, error
    return part, loaded.bad_entry


def _gain_rule(floor: Tensor | None, cap: Tensor | None) -> Best:
    """Return the gain rule. A missing floor is 0, and a missing cap is the largest float."""
    if floor is None:
        return Best() if cap is None else Bounded(torch.zeros_like(cap), cap)
    if cap is None:
        cap = torch.full_like(floor, torch.finfo(floor.dtype).max)
    return Bounded(floor, cap)
