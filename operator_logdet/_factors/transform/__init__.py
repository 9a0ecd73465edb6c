"""A factor that a fast transform diagonalizes, for a nearly stationary operator on a grid."""
