"""The matvec protocol of operator-logdet, and all that turns an input into it.

The names in ``__all__`` are public, and also import from `operator_logdet`. The modules are not.
"""

from ._composite import Gram, Rescaled
from ._convert import as_operator
from ._kernels import KernelOperator

__all__ = ["Gram", "KernelOperator", "Rescaled", "as_operator"]
