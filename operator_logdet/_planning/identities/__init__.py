"""Identities that reduce an operator's tree to smaller problems, and give a factor from theirs."""

from .composing import Composing, price_of_factors
from .identity import Identity, Part
from .inverse import Inverse, Solving, error_of_inverses
from .reading import read_through, without_multiples
from .rules import identity_of
