"""A whole run of `maximize`: the greedy loop, what surrounds it, and its result.

Greedy (Nemhauser, Wolsey and Fisher, 1978) starts from the initial set and repeatedly adds the
feasible candidate with the largest marginal gain. How that candidate is found is up to a `Step`
from `_methods/`. This package does everything else:

    solve.py          asks `_methods/dispatch.py` for the algorithm, and runs the loop: once, or
                      twice under a knapsack or minimums, and again if a self-check failed
    greedy.py         the loop itself, which is Algorithm 1 of the paper
    compiled.py       lets a backend take many of the loop's steps in compiled code
    checking.py       the end of a large-k run: final swaps, and the verdict of its self-check
    callback.py       decides when the user's callback gets the picks so far
    interruption.py   keeps track of those picks, and makes a result of them after Ctrl-C
    result.py         the public `Result`, which computes values and assignments on first use
    assignment.py     `Result.assign`, with indexed_assignment.py for a recall below 1
    curve.py          `Result.curve`

The loop in `greedy.py` defines the picks. docs/architecture.md lists the other greedy loops in the
project, and says why each exists.
"""
