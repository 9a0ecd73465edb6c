"""What `jax.py` and `torch.py` share: values, solves and gradients on NumPy arrays.

The modules named after a framework import it, so they are left out here.
"""

from .arguments import (
    Options,
    first_accepted,
    read_logdet_call,
    require_right_side,
    require_solve_call,
    require_square,
)
from .faults import or_nan
from .matrices import Entries, Matrix, Products
from .plans import SharedPlan, planned
from .workspace import Workspace
