"""The subspace estimator of Han, Li, Huang and Zhu, and its bounds."""

from .plan import Plan, plan
from .subspace import by_the_paper
