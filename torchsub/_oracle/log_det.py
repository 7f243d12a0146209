"""The log-determinant, F(S) = log det(K_SS + ridge·I), by incremental Cholesky factorization.

Candidate e gains log(ridge + qₑ), where qₑ = K_ee − K_eS·(K_SS + ridge·I)⁻¹·K_Se is its conditional
variance given the picks. Each pick adds a row to the Cholesky factor, and the square of that row's
entry e is subtracted from qₑ. This is the update of Chen, Zhang and Zhou, "Fast Greedy MAP
Inference for Determinantal Point Process to Improve Recommendation Diversity" (NeurIPS 2018).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._entries.grams import Gram, VectorGram
from .._input.memory import MemoryBudget
from ..kernels.batches import MAX_CHECKED_KERNEL_ROWS, SINGULAR
from ..kernels.sources import take
from .non_decomposable import IncrementalState, NonDecomposablePart
from .tuning import LOG_DET

_RELATIVE_ERROR = 2.0**-44  # of a well-conditioned gain: 512 roundings of float64. Guessed.


class LogDetPart(NonDecomposablePart):
    """The log-determinant of a kernel, which must be positive semi-definite.

    Checking that takes cubic time. So for a large kernel, only an evenly spaced submatrix and the
    least diagonal entry are checked at first.

    Attributes:
        is_checked: all of a large kernel has been checked, for a certificate.
    """

    is_checked = False

    def __init__(self, kind: str, gram: Gram, ridge: float, budget: MemoryBudget) -> None:
        super().__init__(kind, gram, monotone=ridge >= 1, budget=budget)
        self.ridge, size = ridge, gram.size
        count = min(size, MAX_CHECKED_KERNEL_ROWS)
        ids = torch.linspace(0, size - 1, count, dtype=torch.float64, device="cpu").round()
        gram.require_kernel(ids.long().to(self.device))
        if size > MAX_CHECKED_KERNEL_ROWS:
            gram.require_kernel(gram.diagonal.argmin().view(1))

    def new_state(self, gram: Gram) -> IncrementalState:
        if (
            isinstance(gram, VectorGram)
            and gram.similarity.bandwidth is None
            and gram.points.shape[1] < max(gram.size, LOG_DET.feature_space_dimensions)
        ):
            return _FeatureCholesky(gram, self.ridge, self.budget)
        return _KernelCholesky(gram, self.ridge, self.budget)

    def least_gains(self) -> Tensor:
        least = math.log(self.ridge) if self.ridge else -math.inf
        return self.gram.diagonal.new_full(self.shape[1:], least)

    def require_defined(self, picks: Tensor) -> None:
        if not self.ridge:  # adding the picks raises if their submatrix is singular
            self.state_after((picks if self.order is None else self.order[picks]).tolist())

    def proof_error(self) -> float:
        """Also check the whole kernel, since a proof relies on entries that no run has read."""
        if self.gram.size > MAX_CHECKED_KERNEL_ROWS and not self.is_checked:
            self.gram.require_kernel()
            self.is_checked = True
        # The largest variance over the ridge is about the factorization's condition number.
        condition = float(self.gram.diagonal.max()) / self.ridge if self.ridge else 1.0
        return _RELATIVE_ERROR * condition


class _CholeskyState(IncrementalState):
    """The conditional variances, and a factor that grows by a row of `width` numbers for each pick.

    Attributes:
        variances: the qₑ.
        cholesky: a buffer whose first `count` rows are the factor.
    """

    def __init__(self, gram: Gram, ridge: float, budget: MemoryBudget, width: int) -> None:
        super().__init__()
        self.gram, self.ridge, self.budget = gram, ridge, budget
        self.variances = gram.diagonal.clamp(min=0)
        self.cholesky, self.count = self.variances.new_empty((0, width)), 0

    def gains(self, candidates: Tensor | None) -> Tensor:
        return (take(self.variances, candidates) + max(self.ridge, 1e-300)).log_()

    def _inverse_pivot(self, pick: int) -> Tensor:
        """Return 1 / √(ridge + q) for `pick`, or raise if the determinant would be 0."""
        if not self.ridge and self.variances[pick] <= SINGULAR * self.gram.diagonal[pick]:
            raise ValueError(
                f"The determinant is 0 at pick {len(self.picks) + 1}: the picks exceed the "
                "kernel's rank. Give a ridge above 0, however small."
            )
        return (self.variances[pick] + self.ridge).rsqrt()

    def _append(self, row: Tensor, max_rows: int) -> None:
        """Append a row to the factor. The buffer grows geometrically, up to `max_rows`."""
        if self.count == len(self.cholesky):
            size = min(max_rows, self.count + self.count // 2 + 16)
            what = f"A factor for {size} picks"
            self.budget.require(8 * size * len(row), what, "pick fewer, or from fewer")
            old, self.cholesky = self.cholesky, row.new_empty((size, len(row)))
            self.cholesky[: self.count] = old
        self.cholesky[self.count] = row
        self.count += 1


class _KernelCholesky(_CholeskyState):
    """The update for any kernel. It keeps n numbers for each pick."""

    def __init__(self, gram: Gram, ridge: float, budget: MemoryBudget) -> None:
        super().__init__(gram, ridge, budget, gram.size)
        self.slack = LOG_DET.max_negative * gram.diagonal.abs()

    def add(self, pick: int) -> None:
        earlier, variances = self.cholesky[: self.count], self.variances
        row = self.gram.row(pick).addmv_(earlier.T, earlier[:, pick], alpha=-1)
        limit = variances + self.slack
        excess = row.mul_(self._inverse_pivot(pick)).square() - limit
        if (
            self.gram.size > MAX_CHECKED_KERNEL_ROWS and (excess > 0).any()
        ):  # a variance would be negative
            ids = [*self.picks, pick, int(excess.argmax())]
            self.gram.require_kernel(torch.tensor(ids, device=row.device).unique())
        limit.sqrt_()
        row.clamp_(-limit, limit)  # so that a tiny ridge cannot amplify the rounding error
        self._append(row, self.gram.size)
        variances.addcmul_(row, row, value=-1).clamp_(min=0)


class _FeatureCholesky(_CholeskyState):
    """The update for a linear kernel, K = X·Xᵀ. It keeps d numbers for each pick.

    Here qₑ = xₑᵀ·M·xₑ, with M = ridge·(X_SᵀX_S + ridge·I)⁻¹. M is held as B·(I − UᵀU)·Bᵀ, where U
    is `cholesky` and has a row for each pick since B was last computed. B is recomputed every d
    picks, and whenever cancellation has made the variances imprecise.

    Attributes:
        basis: B, or None for the identity.
        triangle: the upper triangular R with RᵀR = X_SᵀX_S + ridge·I, when B was last computed.
        scale: the largest variance at that time.
    """

    gram: VectorGram
    basis: Tensor | None = None
    triangle: Tensor | None = None

    def __init__(self, gram: VectorGram, ridge: float, budget: MemoryBudget) -> None:
        self.width = gram.points.shape[1]
        super().__init__(gram, ridge, budget, self.width)
        self.scale = float(self.variances.max())

    def add(self, pick: int) -> None:
        basis, earlier, vector = self.basis, self.cholesky[: self.count], self.gram.vectors(pick)
        vector = vector if basis is None else vector @ basis
        row = (vector - earlier @ vector @ earlier).mul_(self._inverse_pivot(pick))
        self._append(row, self.width)
        projections = self.gram.products(row if basis is None else basis @ row)
        self.variances.addcmul_(projections, projections, value=-1).clamp_(min=0)
        if self.ridge and (self.count == self.width or self._is_ill_conditioned()):
            self._refactorize([*self.picks, pick])

    def _is_ill_conditioned(self) -> bool:
        least = LOG_DET.ill_conditioned * self.scale - self.ridge
        return least > 0 and bool(self.variances.max() < least)

    def _refactorize(self, picks: list[int]) -> None:
        """Move the picks in U into B = √ridge · R⁻¹ by a QR update, and recompute the variances."""
        gram, new = self.gram, self.gram.vectors(picks[-self.count :])
        first = torch.eye(self.width, dtype=new.dtype, device=new.device) * math.sqrt(self.ridge)
        old = first if self.triangle is None else self.triangle
        self.triangle = triangle = torch.linalg.qr(torch.cat([new, old]), mode="r").R
        self.basis, self.count = torch.linalg.solve_triangular(triangle, first, upper=True), 0
        step = max(1, LOG_DET.chunk_coordinates // self.width)
        for start in range(0, gram.size, step):
            place = slice(start, start + step)
            self.variances[place] = (gram.vectors(place) @ self.basis).square_().sum(1)
        self.scale = float(self.variances.max())
