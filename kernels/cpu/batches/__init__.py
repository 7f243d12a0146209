"""`select`, `assign` and `farthest_first` on small problems, with no Python between the steps.

Each problem has tens to thousands of vectors, and may take less time than one step of the loop in
`torchsub/_runs/greedy.py`. The compiled loop in `../greedy/` needs Python to set up each problem,
and to take the steps that it cannot decide. Here one kernel call solves a range of problems from
start to finish. In return, there are only three objectives, and no constraint but a mask.

Facility location computes the problem's similarity matrix, and then updates all gains incrementally
after each pick. Near-ties are rescored in float64. `assign` computes the picks' columns of the same
matrix, a block of rows at a time.

The log-determinant and MMR compute no matrix, but evaluate lazily. For the log-determinant, that is
the method of Hemmi et al., "Lazy and Fast Greedy MAP Inference for Determinantal Point Process"
(NeurIPS 2022).

Each worker takes whole problems, in a `Workspace` of its own. If there is only one worker, the
passes within a problem are divided among the threads instead.

    select.py, assign.py   the entry points, which divide the batch among the workers
    plans.py               what a call keeps for the next one of the same shapes
    workspaces.py          chooses the kernels and allocates the memory for a shape of problem
    state.py               the `Workspace` struct
    solve.py               reading one problem, and the loop over problems that all objectives use
    matrices.py            the similarity matrix
    facility_location.py   the greedy loop on that matrix
    lazy.py                lazy evaluation, for log_det.py and mmr.py
    nearest.py             the kernels of `assign`
    farthest.py            `farthest_first`, which shares nothing with the others
    tuning.py, memory.py   the constants; an estimate of the working memory
"""
