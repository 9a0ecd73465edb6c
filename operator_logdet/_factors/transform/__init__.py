"""A preconditioner that a fast transform diagonalizes, for nearly a convolution on a grid."""
