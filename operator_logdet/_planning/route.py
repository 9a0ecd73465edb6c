"""A route, the way to a log-determinant, and the checks that make an operator a problem for it."""

from dataclasses import dataclass, replace

import scipy.sparse as sp

from operator_adapters import Operator

from .._core import SLQ, Direct, Family, Mode, Request, check_general, check_hermitian, costs
from .._krylov import logarithm_of
from .._problem import Preconditioner, Problem, require_full_structural_rank
from .._sampling import short_run

#: The Lanczos steps that check the user's bounds, if a product is expensive and if it is not.
_FEW_STEPS, _MORE_STEPS = 8, 32
#: An `Inverse` has its rounding measured if the bound from norms exceeds this share of the target.
_INVERSE_SHARE = 0.1


@dataclass(frozen=True)
class Route:
    """What is settled about the way to the answer. `run_route` has the policy choose the rest."""

    method: Mode | SLQ
    #: The solver that must factorize the matrix. The method is then the exact one.
    solver: Direct | None = None
    #: The family that the preconditioner must be of. The matrix is then never factorized.
    family: Family | None = None
    #: The user's own preconditioner: a factor, or a matrix near A that is to give one.
    preconditioner: Preconditioner | Operator | None = None
    #: Whether the policy may choose any preconditioner.
    may_precondition: bool = False

    @property
    def is_for_the_whole(self) -> bool:
        """Whether it names a factor of the whole matrix, which must then not be split up."""
        return bool(self.solver or self.family or self.preconditioner)

    @property
    def keyword(self) -> str:
        """The keyword that has named such a factor, for messages."""
        if self.solver:
            return f'method="{self.solver.value}"'
        return f'preconditioner="{self.family.value}"' if self.family else "preconditioner="


def pose(
    operator: Operator,
    request: Request,
    route: Route,
    definite: bool = True,
    derivatives: tuple[Operator, ...] = (),
) -> Problem:
    """Check a nonempty operator, as a Hermitian positive `definite` one or as a general one."""
    from .identities.inverse import error_of_inverses  # That module poses the matrix of an inverse.

    if error := error_of_inverses(operator, _INVERSE_SHARE * request.target(operator.shape[0])):
        request = request.with_solve_error(error)
    if definite:
        request, norm = check_hermitian(operator, request), 1.0
    else:
        request, norm = check_general(operator, request)
        if sp.issparse(matrix := operator.stored()):
            require_full_structural_rank(matrix)
    return Problem(
        operator,
        request,
        definite,
        # The user's preconditioner is expected to bring the norm near 1, so nothing else rescales.
        scale=1.0 if route.preconditioner else norm,
        may_balance=not definite and (route.may_precondition or bool(route.family)),
        derivatives=derivatives,
        is_determinant=True,
        must_factorize=route.method is Mode.EXACT,
        solver=route.solver,
    )


def verify_bounds(problem: Problem) -> None:
    """Check the user's bounds against Ritz values, for routes that compute none of A itself."""
    if problem.request.low or problem.request.high:
        operator, request = replace(problem, may_balance=False).hermitian
        steps = _FEW_STEPS if operator.cost > costs.EXPENSIVE_STEP else _MORE_STEPS
        if steps := min(steps, request.budget.left // (16 * operator.products)):
            logarithm_of(operator, request).check_bounds(short_run(operator, request, steps))
