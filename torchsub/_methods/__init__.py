"""The algorithms that find one greedy step's pick, and the decision among them.

Greedy adds the feasible candidate with the largest marginal gain, k times (the loop itself is in
`_runs/greedy.py`). Computing every marginal gain on all N rows at every step is expensive. Each
algorithm here is a `Step`: a function that finds the best candidate, or nearly, with less work.

    Algorithm    Rows read                         Candidates scored
    exact        all                               those whose upper bound could win
    mini-batch   a new sample at each step         all, or as `search=` says
    sparsifier   one sample throughout             all, or as `search=` says
    race         samples that grow until the       all on a small sample, then a shortlist
                 winner is statistically clear
    two-stage    a small sample, then a large one  the same; the race's form for a GPU
    large k      samples, in phases that double k  those near each row, by an inverted index

Mini-batch greedy is Algorithm 3 of Schwartzman, "Mini-batch Submodular Maximization"
(arXiv:2401.12478). Lazy greedy is Minoux's (1978), and stochastic greedy is that of Mirzasoleiman
et al. (AAAI 2015).

Start with `dispatch.py`, which decides which algorithm runs.

    problem.py, base.py       the checked arguments; what the loop and a step exchange
    exact.py, adaptive.py     the public classes `Greedy` and `Adaptive`
    sampled.py, theorems.py   `MiniBatch` and `Sparsifier`; the batch sizes that are proved enough
    search.py                 the full, lazy, stochastic and incremental searches
    upper_bounds.py           the search that starts from cheap upper bounds
    near_ties.py              rescoring in float64 where rounding could change the winner
    screening.py              what the race and the two-stage step share
    race.py, two_stage.py     those two, with importance.py for their samples of rows
    large_k/                  the algorithm for many picks among points
    by_groups/                `groups=`: any of the algorithms on each group, merged by gain
    stopping.py               `target=` and `min_gain=`
    tuning.py                 the constants of all but large k

Stored pickles name the modules of the public classes, so those modules must keep their names.
"""
