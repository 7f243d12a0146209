"""Objectives: what a set of candidates is worth to each row."""
