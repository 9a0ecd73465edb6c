"""Sparse inverse Cholesky factors of a covariance, from each point's nearest neighbours."""
