"""Whole small problems on vectors, many at a time, with no Python between their steps."""
