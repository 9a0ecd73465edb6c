"""The public functions: arguments in, an `Estimate` out."""

from .curve import ShiftCurve
from .gradient import logdet_and_grad
from .kept_matrix import KeptMatrix
from .keywords import Settings, generator, open_request, require_positive, warned
from .likelihood import Likelihood
from .logdet import logabsdet, logdet
from .maximize import maximize_likelihood
from .prepare import prepare
from .prepared import Prepared
from .rescale import rescale
from .slogdet import SlogdetResult, slogdet
from .spectral import logdet_shifted, tracefun
from .to_sparse import to_sparse
