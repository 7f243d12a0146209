"""Parsing and checking of what users pass.

Users give data as tensors, NumPy arrays, memory maps, sparse matrices, data frames, lists or
mappings. This package converts each to one of a few internal forms, so that no other package needs
to know those libraries. The user's memory is shared where possible, and is never written to.

Frames, series and mappings carry labels. The labels are kept beside the data, and a labelled vector
is reordered to match the matrix that it describes. Every error names the argument, and the position
of a bad value. Data that is valid but probably a mistake gets a warning.

    checks.py         scalars, dtypes and devices, and the function that issues warnings
    arrays.py         any container as a NumPy array
    tables.py         dense data as an array with row and column labels
    matrices.py       `parse`, which returns any dense or sparse matrix as a `Matrix`
    vectors.py        weights, prices, classes and indices
    groups.py         the group of each row and candidate
    labels.py         labels, and the permutation that aligns two sequences of them
    candidates.py     references to candidates, by position or by label
    sets.py           edge lists and collections of sets, as incidence matrices
    members.py        the elements of a set, in each form that sets.py accepts
    batches.py        the arguments of `select`, as tensors
    batch_shapes.py   their shape checks and broadcasting
    batch_errors.py   why a problem of `select` got no pick
    samples.py        the X and y of the scikit-learn interface
    quotas.py         its `quotas`, as a number of picks for each class
    domain.py         the range of values that a matrix may hold
    memory.py         the memory limit, and checks made before large copies
    advice.py         warnings and hints about likely mistakes
    tuning.py         the constants
"""
