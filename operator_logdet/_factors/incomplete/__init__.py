"""Incomplete Cholesky and LU factors of sparse entries, with their orders and their solves."""
