"""The name by which released pickles know a multiple."""

from ._nodes import Multiple

__all__ = ["Multiple"]
