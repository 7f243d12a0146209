"""Pick the best k of n candidates for a sum of N submodular terms.

Rows are terms and columns are candidates, everywhere.
"""

from ._constraints import Independence, Knapsack, Matching, Partition
from ._greedy import maximize
from ._methods.adaptive import Adaptive
from ._methods.exact import Greedy
from ._methods.sampled import MiniBatch, Sparsifier
from ._methods.search import Stochastic
from ._objectives.base import Objective
from ._objectives.coverage import Coverage
from ._objectives.facility import FacilityLocation
from ._objectives.sums import ConcaveSum, Modular, ProbabilisticCoverage, SaturatedCoverage
from ._result import Result
from ._smoothness import Smoothness, smoothness
