"""Sources of entries: how the N×n matrix of an objective is stored, computed or streamed.

The kernels read entries through a `Source` (`kernels/sources.py`), and this package builds one from
parsed input. A given matrix is used in place. Distances between points are computed as they are
needed, so that no N×n matrix has to exist. Data in a memory map, or too large for the GPU, is
streamed a tile at a time. Higher entries are always better, so a source of distances holds their
negations. A similarity or a ball is a link applied to those.

From a matrix:
    stored.py          a dense or sparse matrix, held in memory if it fits
    streams.py         reading rows from a memory map, or from the host for a GPU
    unreachable.py     the big-M method for infinite or absent distances

From points (what is known of each metric is in the table in `kernels/metrics.py`):
    points.py          `distance_source`, which chooses the source for given points and a metric
    loaded_points.py   dense points that are converted once
    streamed_points.py rows that are converted a tile at a time
    in_place.py        large sets of vectors, which are searched without being converted
    space.py           the change of coordinates that reduces a metric to one that kernels compute
    sparse_points.py   distances between sparse vectors
    similarities.py    cosine, dot-product and Gaussian similarities, and balls of a given radius
    computed.py        a user's metric function, and sources that transform another source

Built on a source:
    grouped.py         the block-diagonal matrix of `groups=`
    neighbors.py       each row's nearest candidates, by brute force
    balls.py           all pairs within a radius, by an exact range search with pivots
    grams.py           the candidates' Gram matrix, for log-determinants and graph cuts
    precision.py       the resolution of the entries, and float64 results from float32 entries
"""
