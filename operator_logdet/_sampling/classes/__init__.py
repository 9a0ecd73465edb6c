"""Probing by classes: partitions of the unknowns, choosing one, and checking it."""
