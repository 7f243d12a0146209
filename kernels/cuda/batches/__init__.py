"""`select`, `assign` and `farthest_first` on a GPU, with a fixed number of launches and no wait.

One program takes all the greedy steps of one problem. These loops exist beside
`torchsub/_runs/greedy.py` and `batch_reference.py` because both of those need several launches for
each step, and a small problem's step has very little work. A modular score of −∞ marks a candidate
that is masked or already picked.

    select.py              the entry point of `select`, and its working memory
    fixed_point.py         facility location's matrix, in integers, from the tensor cores
    facility_location.py   greedy on that matrix, which settles near-ties in float64
    log_det.py             greedy for the log-determinant
    traversals.py          `farthest_first` and MMR
    assignment.py          `assign`
"""
