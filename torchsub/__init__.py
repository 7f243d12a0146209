"""Pick the best k of n candidates for a sum of N submodular terms.

Rows are terms and columns are candidates, everywhere.
"""

from . import _checkout as _checkout
from ._certify import Certificate, certify
from ._check_objective import check_objective
from ._constraints import Constraint, Independence, Knapsack, Matching, Partition
from ._evaluate import evaluate
from ._greedy import maximize
from ._methods.adaptive import Adaptive
from ._methods.base import Method
from ._methods.exact import Greedy
from ._methods.sampled import MiniBatch, Sparsifier
from ._methods.search import Stochastic
from ._objectives.base import Objective
from ._objectives.coverage import Coverage
from ._objectives.facility import FacilityLocation
from ._objectives.sharded import Sharded
from ._objectives.sums import ConcaveSum, Modular, ProbabilisticCoverage, SaturatedCoverage
from ._refine import refine
from ._result import Result
from ._smoothness import Smoothness, smoothness

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Certificate",
    "ConcaveSum",
    "Constraint",
    "Coverage",
    "FacilityLocation",
    "Greedy",
    "Independence",
    "Knapsack",
    "Matching",
    "Method",
    "MiniBatch",
    "Modular",
    "Objective",
    "Partition",
    "ProbabilisticCoverage",
    "Result",
    "SaturatedCoverage",
    "Sharded",
    "Smoothness",
    "Sparsifier",
    "Stochastic",
    "certify",
    "check_objective",
    "evaluate",
    "maximize",
    "refine",
    "smoothness",
]
