"""Searches and bounds on the sparse columns of the pairs that matter. They run on the host."""
