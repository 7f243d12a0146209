"""The calls that work inside a model: `select`, `assign` and `farthest_first`.

Each takes one problem or a batch, and is registered as a torch operator, so that `torch.compile`
and `torch.export` treat it as one step. A call has three stages:

1. The public function converts its arguments to tensors. This is the only code that is traced.
2. The operator checks the shapes, and flattens the leading axes into one. While tracing, a fake
   implementation does the same checks, and returns empty results.
3. The backend's batched kernel solves all problems without returning to Python, and without
   waiting for a GPU. A problem that is sparse or too large goes to the general code instead.

    select.py, assign.py, farthest.py   the public functions and their operators
    registration.py                     how an operator is registered
    dispatch.py, traversal.py           the choice between a batched kernel and the general code
    one_at_a_time.py                    `select` and `assign` by the general code
    shortlists.py                       `farthest_first` by the general code
"""
