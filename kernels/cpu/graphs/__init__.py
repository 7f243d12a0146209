"""Local searches and subgradient steps on a sparse graph of rows and candidates.

The graph is a matrix in compressed sparse columns, with one column for each candidate. Its values
xᵢₑ are positive, and a missing value is 0. A set S of candidates has the value

    Σᵢ weightᵢ · (the largest xᵢₑ with e in S),

which is facility location, or weighted coverage if all values are 1. `refine`, `certify` and the
large-k algorithm all reduce their problem to this form. The algorithms are sequential and read
memory irregularly, so they run on the host for every backend. Callers use `kernels/graphs.py`.

    swaps.py         eager swaps, as in FasterPAM (Schubert and Rousseeuw, arXiv:2008.05171), with
                     optional simulated annealing, and partition and knapsack constraints
    subgradient.py   the gains at given Lagrange multipliers, and one projected subgradient step
    covers.py        row weighting local search for set cover, after Gao et al. (European Journal
                     of Operational Research, 2015), extended to prices and to partial covers
    symmetrize.py    adding the reverse pairs that an index has missed
    neighbors.py     merging the rows' nearest neighbours, or their highest values
    duplicates.py    which rows `deduplicate` keeps; MinHash and intersections of sets
    rng.py           random numbers inside kernels
    tuning.py        the constants that Python reads; those of compiled code are module globals

Each algorithm is a Python class that owns a `Struct`, and kernels that take that struct.
"""
