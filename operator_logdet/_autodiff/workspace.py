"""The object through which one evaluation hands its plan to the next."""

import threading
from typing import Any


class Workspace:
    """Carries a plan from one evaluation to the next, as `operator_logdet.Prepared.update` does.

    Pass the same one as ``workspace=`` to each `logdet` and `solve` of a matrix whose parameters
    move. Those calls then repeat the ordering, the factor and the probes for as long as they meet
    the tolerance. So the value is a smooth function of the parameters and the gradient is its
    slope, as a line search needs. Give each matrix of a model a workspace of its own.

    A result then depends, within its tolerance, on the calls that came before.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        #: The latest plan, and no older one, since a plan may hold a large factor.
        self._plan: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, so that a model that holds a workspace can be saved."""
        return type(self), ()

    def __repr__(self) -> str:
        return f"<Workspace, {'empty' if self._plan is None else repr(self._plan.logdet)}>"
