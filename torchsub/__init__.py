"""Pick the best k of n candidates for a sum of N submodular terms.

Rows are terms and columns are candidates, everywhere.
"""

from . import _checkout as _checkout
from ._constraints.base import Constraint
from ._constraints.independence import Independence
from ._constraints.knapsack import Knapsack
from ._constraints.matching import Matching
from ._constraints.partition import Partition
from ._evaluate import evaluate
from ._farthest import farthest_first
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
from ._optimum.certify import Certificate, certify
from ._optimum.refine import refine
from ._runs.result import Result
from ._select import select

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Certificate",
    "ConcaveSum",
    "Constraint",
    "Coverage",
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
    "certify",
    "check_objective",
    "evaluate",
    "farthest_first",
    "maximize",
    "refine",
    "select",
    "smoothness",
]
