"""Pick the best k of n candidates for a sum of N submodular terms.

A function of sets is submodular if it has diminishing returns. Greedy maximizes one by adding the
candidate with the largest marginal gain, k times. In every matrix, the rows are the terms and the
columns are the candidates.

Build an objective such as `FacilityLocation` or `Coverage`, and pass it to `maximize`. `refine`
improves the result by swaps, and `certify` bounds its distance from the optimum. `select` goes from
vectors to indices in one call, also for a batch of problems. `deduplicate` finds near duplicates.

The private packages are layered, and each imports only from those below it:

    _cli/           the `torchsub` command
    _operators/     `select`, `assign` and `farthest_first`, which work inside a model
    _duplicates/    `deduplicate`
    _optimum/       `refine` and `certify`
    _runs/          the greedy loop, and its `Result`
    _methods/       the algorithms for one greedy step, and the decision among them
    _objectives/    the public objectives
    _oracle/        the evaluation of values and marginal gains, on all rows or on a sample
    _constraints/   the public constraints, and the rules that enforce them
    _entries/       matrix entries that are stored, computed from points, or streamed
    _index/         an inverted-file index for approximate nearest neighbours
    _distributed/   communication between ranks
    _input/         the parsing and checking of arguments
    _process/       threads and the progress display
    kernels/        the numerical operations, in torch, Numba and Triton
"""

from . import _checkout as _checkout
from . import _startup

if not _startup.is_command():
    from ._constraints.base import Constraint
    from ._constraints.independence import Independence
    from ._constraints.knapsack import Knapsack
    from ._constraints.matching import Matching
    from ._constraints.partition import Partition
    from ._duplicates.deduplicate import Duplicates, deduplicate
    from ._evaluate import evaluate
    from ._maximize import maximize
    from ._methods.adaptive import Adaptive
    from ._methods.base import Method
    from ._methods.exact import Greedy
    from ._methods.sampled import MiniBatch, Sparsifier
    from ._methods.search import Stochastic
    from ._objectives.base import Objective
    from ._objectives.check import check_objective
    from ._objectives.coverage import Coverage
    from ._objectives.diversity import GraphCut, LogDeterminant, Redundancy
    from ._objectives.facility import FacilityLocation
    from ._objectives.sharded import Sharded
    from ._objectives.smoothness import Smoothness, smoothness
    from ._objectives.sums import ConcaveSum, Modular, ProbabilisticCoverage, SaturatedCoverage
    from ._operators.assign import assign
    from ._operators.farthest import farthest_first
    from ._operators.select import select
    from ._optimum.certify import Certificate, certify
    from ._optimum.refine import refine
    from ._runs.assignment import Assignment
    from ._runs.curve import Curve
    from ._runs.result import Result

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Assignment",
    "Certificate",
    "ConcaveSum",
    "Constraint",
    "Coverage",
    "Curve",
    "Duplicates",
    "FacilityLocation",
    "GraphCut",
    "Greedy",
    "Independence",
    "Knapsack",
    "LogDeterminant",
    "Matching",
    "Method",
    "MiniBatch",
    "Modular",
    "Objective",
    "Partition",
    "ProbabilisticCoverage",
    "Redundancy",
    "Result",
    "SaturatedCoverage",
    "Sharded",
    "Smoothness",
    "Sparsifier",
    "Stochastic",
    "assign",
    "certify",
    "check_objective",
    "deduplicate",
    "evaluate",
    "farthest_first",
    "maximize",
    "refine",
    "select",
    "smoothness",
]
