"""The diagonal of the inverse from a run's solver: by squared samples, or by classes."""

from .choice import Variances
from .diagonal import Diagonal
from .samples import samples_for
from .task import Task
