"""Constraints: which candidates may be added to the picks so far.

Every constraint allows a family of sets that is closed under taking subsets. A public `Constraint`
only holds rules, and `&` concatenates them. A `FeasibilityRule` has no state: it is given the
picks, and removes the candidates that cannot join them from a mask.

    File              Public class   Family                       Compiled form
    partition.py      Partition      partition matroid (p = 1)    PartitionArrays
                      with minimum=  fairness matroid (p = 1)     none
    matching.py       Matching       (hyper)graph matchings       PartitionArrays
    knapsack.py       Knapsack       prices within a budget       KnapsackArrays
    independence.py   Independence   any p-system, by a callback  none
    base.py           Constraint     the intersection of those, and the interface of a rule

The intersection of p-systems is a p-system whose p is the sum of theirs. The guarantees of greedy
and the batch sizes in `_methods/theorems.py` use that p. A knapsack has none.

A rule's methods are called in this order:

1. Once for each problem, `FeasibilityRules.bound_to` calls `aligned`, `max_size` and `to`.
2. The greedy loop calls `mask_infeasible` at each step. Compiled steps use the arrays from
   `compiled` instead. Under a knapsack, greedy also divides gains by `prices`.
3. `certify` calls `solve_relaxation`, to bound the sum of the gains of any feasible set.
"""
