"""The struct in which one worker solves one problem after another."""

from ..structs import Doubles, Longs, Memory, Struct
from ..tasks import Task, Workers

COSINE, DOT, GAUSSIAN, PRECOMPUTED = range(4)  # the kinds of similarity


class NumberLayout(Struct):
    """How the scores, weights or scales of a batch are stored."""

    stride: int  # from one problem to the next, or 0 if all problems use the same
    is_float32: int  # or else float64


class Workspace(Task):
    """One worker's settings and scratch memory.

    It is also a `Task` over the current problem's matrix, so that the dense kernels can sum it.
    Masked candidates are left out of that matrix, and `width` counts the others. `lazy.py` has no
    matrix, and says how it uses the fields.
    """

    workers: Workers  # the threads for the passes within one problem
    fill: int  # the address of the kernel that computes the matrix, or 0
    summing: int  # that of the kernel that sums its rows
    launch: int  # that of `tasks.launch`
    updating: int  # that of `lazy.update_contenders`
    starting: int  # that of `mmr.start_blocks`
    k: int
    tie: float  # the relative tolerance within which gains are tied
    bandwidth: float  # of a Gaussian; 0 for the default
    ridge: float
    diversity: float
    least_similarity: float
    dimensions: int
    total_rows: int  # masked ones included
    total_columns: int
    masks_rows: int  # whether the mask applies to the rows too
    is_symmetric: int  # whether the rows are the candidates' own vectors

    # The distance from one problem to the next in each input, or 0 if all problems use the same.
    x_stride: int  # in bytes
    targets_stride: int  # in bytes
    mask_stride: int
    indices_stride: int
    scores_layout: NumberLayout  # each is read only if its input is given
    weights_layout: NumberLayout
    scales_layout: NumberLayout

    # The current problem.
    rows: int
    unmasked: Longs  # the original index of each column of the matrix
    row_ids: Longs  # and that of each row
    row_weights: Doubles  # null if the objective has no rows
    row_vectors: Memory  # the inputs, as they were given
    site_vectors: Memory  # the candidates' vectors, or the precomputed matrix
    row_scales: Doubles  # the factor by which each vector was scaled
    site_scales: Doubles
    centre: Doubles  # the mean of the candidates, for a Gaussian
    squared_bandwidth: float  # the given one, or the default
    scaled_rows: Memory
    scaled_sites: Memory
    panels: Memory  # `scaled_sites`, packed for SIMD
    prefetch_addresses: Longs  # for `block_sums`; they all point at this struct
    entry_scale: float  # the true similarity that an entry of 1 stands for
    entry_error: float  # a bound on the rounding error of an entry
    state: Doubles  # each row's best entry among the picks
    gains: Doubles  # without the modular scores
    gain_scales: Doubles  # the user's factor for each gain
    gain_errors: Doubles  # a bound on the error of each gain, before it is scaled
    drift: float  # the part of that bound that is due to the incremental updates
    modular_scores: Doubles  # −∞ for a candidate that was picked
    upper_bounds: Doubles  # float64 gains from earlier steps, or ∞
    picks: Longs  # as columns of the matrix; for `assign`, the place of each column
    step: int  # for `lazy.update_contenders`: the number of picks
    best_total: float  # and a total that one candidate is known to reach
    is_finite: int  # cleared by a thread that finds NaN or infinity
    cholesky: Doubles  # (n, k), for a log-determinant
