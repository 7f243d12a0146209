"""Objectives on the similarities between the picks themselves, which are not sums over rows."""

from __future__ import annotations

from typing import Any

from .._entries import neighbors as lists
from .._entries.grams import Gram, SourceGram, VectorGram, gram_of
from .._entries.similarities import Similarity
from .._entries.stored import flag_negated_distances, matrix_source
from .._input import checks, matrices
from .._input.candidates import Candidates
from .._input.domain import Domain
from .._input.matrices import Matrix
from .._oracle.cuts import CutPart
from .._oracle.log_det import LogDetPart
from ..kernels.matrices import Sparse
from ..kernels.sources import Source
from .built_in import BuiltIn, CommonArguments, parsed_arguments


class LogDeterminant(BuiltIn):
    """F(S) = log det(K_SS + ridge·I): the volume that the picks span, as in a DPP.

    It is monotone if `ridge` is at least 1. Below that, gains may be negative.

    Examples:
        >>> import torchsub as ts
        >>> ts.maximize(ts.LogDeterminant([[2, 2, 0], [2, 2, 0], [0, 0, 1]]), 2).indices
        tensor([0, 2])

    Args:
        kernel: (n, n), dense or sparse, symmetric and positive semi-definite. A run keeps n
            numbers for each pick.
        ridge: with 0, picking more than the kernel's rank is an error.
        weights: refused, since there are no rows to weigh.
        device, dtype: as for `FacilityLocation`.
    """

    def __init__(
        self,
        kernel: Any,
        ridge: float = 1.0,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        ridge, name = checks.number("ridge", ridge, 0), type(self).__name__
        with parsed_arguments(
            "kernel", kernel, _reject_weights(weights, name), device, dtype
        ) as args:
            source = _square_source(args, refuses_distances=False)
            stored_dtype = getattr(getattr(source, "matrix", source), "dtype", None)
            gram = SourceGram(source, is_symmetric=True, precision=stored_dtype)
            part = LogDetPart(name, gram, ridge, args.budget)
            self._set_part(part, args.columns._replace(are_columns=False), args.dtype, None)

    @classmethod
    def from_embeddings(
        cls,
        x: Any,
        similarity: str = "cosine",
        *,
        bandwidth: float | None = None,
        ridge: float = 1.0,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> LogDeterminant:
        """The kernel is that of the vectors in the rows of `x`, signs included.

        For dense vectors under cosine or dot, a run stores only n + d·min(k, d) further numbers.

        Examples:
            >>> import torchsub as ts
            >>> objective = ts.LogDeterminant.from_embeddings([[1, 0], [1, 0.1], [0, 1]])
            >>> ts.maximize(objective + ts.Modular([0, 0.1, 0]), 2).indices
            tensor([1, 2])

        Args:
            similarity, bandwidth: as for `FacilityLocation.from_embeddings`.
        """
        ridge = checks.number("ridge", ridge, 0)
        with parsed_arguments(
            "x", x, _reject_weights(weights, cls.__name__), device, dtype
        ) as args:
            kind = Similarity.parse(similarity, bandwidth, args.matrix)
            gram = gram_of(args.matrix, kind, args.dtype, args.budget)
            part = LogDetPart(cls.__name__, gram, ridge, args.budget)
            return cls._from_part(
                part, _row_candidates(args.matrix), args.dtype, None, kind.bandwidth
            )


class GraphCut(BuiltIn):
    """F(S) = Σ_{i, e∈S} weightᵢ·sᵢₑ − penalty · Σ_{d,e∈S} s_de, for the similarities s.

    It favours picks that are similar to the whole data set, but not to each other. The second sum
    is over ordered pairs, with the diagonal. A negative similarity counts as 0. On a symmetric
    matrix F is monotone up to a penalty of ½. Beyond that, gains may be negative.

    Examples:
        >>> import torchsub as ts
        >>> ts.GraphCut([[2, 1], [1, 4]]).value([0, 1])
        4.0

    Args:
        similarity: (n, n), dense or sparse.
        weights, device, dtype: as for `FacilityLocation`.
    """

    def __init__(
        self,
        similarity: Any,
        penalty: float = 0.5,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        penalty, name = checks.number("penalty", penalty, 0), type(self).__name__
        with parsed_arguments("similarity", similarity, weights, device, dtype) as args:
            args = _in_column_order(args)
            source = _square_source(args)
            gram = SourceGram(source, is_symmetric=False)
            part = CutPart(
                name,
                gram,
                source,
                penalty,
                has_reward=True,
                weights=args.weights,
                budget=args.budget,
            )
            self._set_part(part, args.columns._replace(are_columns=False), args.dtype, None)

    @classmethod
    def from_embeddings(
        cls,
        x: Any,
        similarity: str = "cosine",
        *,
        bandwidth: float | None = None,
        penalty: float = 0.5,
        neighbors: int | None = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> GraphCut:
        """The similarities are those of the vectors in the rows of `x`. No matrix is stored.

        The first run reads all pairs once, and each pick then costs n similarities. For a few picks
        by cosine or dot product, an upper bound rules out most candidates without reading them.

        Examples:
            >>> import torchsub as ts
            >>> ts.maximize(ts.GraphCut.from_embeddings([[1, 0], [1, 1], [0, 1]]), 1).indices
            tensor([1])

        Args:
            similarity, bandwidth: as for `FacilityLocation.from_embeddings`.
            neighbors: keep only this many of each row's highest similarities, its own among them.
                The objective is then the cut of that sparse graph.
        """
        penalty = checks.number("penalty", penalty, 0)
        count = None if neighbors is None else checks.integer("neighbors", neighbors, 1)
        with parsed_arguments("x", x, weights, device, dtype) as args:
            matrix, weights, dtype, budget = args
            kind, gram, source = _from_vectors(args, similarity, bandwidth)
            if count is not None and count < gram.size:
                size = lists.bytes_for(source, count)
                budget.require(size, f"neighbors={count}", "ask for fewer neighbors")
                near = lists.nearest(source, count, None).lists
                source = Sparse(near.starts, near.columns, near.values, gram.size)
                gram = SourceGram(source, is_symmetric=False)
            part = CutPart(
                cls.__name__, gram, source, penalty, has_reward=True, weights=weights, budget=budget
            )
            return cls._from_part(part, _row_candidates(matrix), dtype, None, kind.bandwidth)


class Redundancy(BuiltIn):
    """F(S) = −Σ_{d,e∈S} s_de, over ordered pairs and with the diagonal. Mix it with scores.

    A negative similarity counts as 0, so no gain is above 0.

    Examples:
        >>> import torchsub as ts
        >>> alike = ts.Redundancy([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
        >>> ts.maximize(ts.Modular([3, 3, 2]) + alike, 2).indices
        tensor([0, 2])

    Args:
        similarity: (n, n), dense or sparse.
        weights: refused, since there are no rows to weigh.
        device, dtype: as for `FacilityLocation`.
    """

    def __init__(
        self,
        similarity: Any,
        *,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> None:
        name = type(self).__name__
        with parsed_arguments(
            "similarity", similarity, _reject_weights(weights, name), device, dtype
        ) as args:
            source = _square_source(args)
            gram = SourceGram(source, is_symmetric=False)
            part = CutPart(
                name, gram, source, penalty=1, has_reward=False, weights=None, budget=args.budget
            )
            self._set_part(part, args.columns._replace(are_columns=False), args.dtype, None)

    @classmethod
    def from_embeddings(
        cls,
        x: Any,
        similarity: str = "cosine",
        *,
        bandwidth: float | None = None,
        weights: Any = None,
        device: checks.Device = None,
        dtype: Any = None,
    ) -> Redundancy:
        """The similarities are those of the vectors in the rows of `x`. A pick costs n of them.

        Examples:
            >>> import torchsub as ts
            >>> ts.Redundancy.from_embeddings([[1, 0], [2, 0], [-1, 0]]).value([0, 1, 2])
            -5.0

        Args:
            similarity, bandwidth: as for `FacilityLocation.from_embeddings`.
        """
        with parsed_arguments(
            "x", x, _reject_weights(weights, cls.__name__), device, dtype
        ) as args:
            matrix, _, dtype, budget = args
            kind, gram, source = _from_vectors(args, similarity, bandwidth)
            part = CutPart(
                cls.__name__, gram, source, penalty=1, has_reward=False, weights=None, budget=budget
            )
            return cls._from_part(part, _row_candidates(matrix), dtype, None, kind.bandwidth)


def _from_vectors(
    args: CommonArguments, similarity: Any, bandwidth: Any
) -> tuple[Similarity, Gram, Source]:
    """Return the checked similarity of the vectors, their Gram matrix and their source."""
    matrix, _, dtype, budget = args
    kind = Similarity.parse(similarity, bandwidth, matrix)
    gram = gram_of(matrix, kind, dtype, budget)
    if isinstance(gram, VectorGram):  # Let the source share the Gram matrix's converted vectors.
        matrix = matrix._replace(data=gram.points)
    return kind, gram, kind.source(matrix, matrix, None, budget)[0]


def _reject_weights(weights: Any, name: str) -> Any:
    """Raise unless `weights` is None, for the objective `name`, which has no rows."""
    if weights is not None:
        raise ValueError(
            f"{name} is not a sum over rows, so it takes no weights. To favour some candidates, "
            "add ts.Modular(scores)."
        )


def _row_candidates(matrix: Matrix) -> Candidates:
    """Return the rows of a matrix of vectors as the candidates."""
    return Candidates(matrix.shape[0], matrix.rows, are_columns=False)


def _square_source(args: CommonArguments, refuses_distances: bool = True) -> Source:
    """Check that the matrix is square and valid, and return it as a source."""
    matrix = args.matrix
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{matrix.name} has shape {matrix.shape}. It must be square, with a row and a column "
            "for each candidate. For vectors, use from_embeddings."
        )
    matrix = _in_column_order(args).matrix
    loaded = matrix_source(matrix, Domain(matrix.name), args.dtype, args.budget)
    if refuses_distances:
        loaded = flag_negated_distances(matrix.name, loaded)
    if loaded.bad_entry is not None:
        raise loaded.bad_entry
    return loaded.source


def _in_column_order(args: CommonArguments) -> CommonArguments:
    """Reorder the rows of a square frame, and their weights, to match its column labels."""
    (matrix, order), weights = matrices.in_column_order(args.matrix), args.weights
    if order is None:
        return args
    return args._replace(matrix=matrix, weights=None if weights is None else weights[order])
