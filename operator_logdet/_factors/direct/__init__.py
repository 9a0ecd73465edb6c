"""Sparse direct solvers: ordering, factorizing, and selected inversion."""
