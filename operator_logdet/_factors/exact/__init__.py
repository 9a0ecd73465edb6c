"""Exact factors from LAPACK, or from the form of the matrix."""
