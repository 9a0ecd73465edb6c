"""Recovering the entries of a sparse operator from its products alone."""
