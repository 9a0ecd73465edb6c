"""What products show of an operator: symmetry, linearity, noise, its adjoint, a change in place.

A penalty of 1e20 in one row is ordinary practice, and it would blind any comparison of whole norms.
So every check rests on `trial`, which sees each row at its own scale.
"""

from .entries import check_entries, explains
from .inputs import adapt, check_general, check_hermitian, check_linear, check_preconditioned
from .symmetry import Symmetry, symmetry_of
from .witness import Witness
