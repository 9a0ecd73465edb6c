"""What a run that has missed its tolerance tells the user: the best hint, and an exact way.

Each piece of advice is first held against the memory and the other keywords, so that following it
does not end in a refusal.
"""

from operator_adapters import memory

from .._core import SLQ
from .._factors import dense_bytes, dense_matvecs
from .._problem import FirstLook, Problem
from .._sampling import Run
from .route import Route
from .substitution import is_rounding

#: The products that the checks and a look at a few columns take beside densifying.
_SPARE_PRODUCTS = 20
#: A budget of so many products lets every family build a factor and sample after it.
_FOR_A_FACTOR = 1000
#: The bytes for each predicted entry of a sparse factor, with room for three times as many entries.
_FACTOR_BYTES = 3 * 36.0


def advise(
    run: Run, problem: Problem, route: Route, look: FirstLook | None, is_spectral: bool = False
) -> None:
    """Add to the advice of a finished `run`, given any `look` at a closure's columns.

    A run that `is_spectral` sums a function over the spectrum, and so can have no preconditioner.
    """
    estimate = run.estimate
    # A run on recovered entries has a budget of its own, and has had its advice already.
    is_own = run.request.budget is problem.request.budget
    if estimate.converged or not (estimate._advice and is_own):
        return
    if (needed := run.strategy.products_needed()) is None:
        return
    exact = _exact_way(problem, route, needed, is_spectral)
    is_enough = exact and not problem.is_closure and not isinstance(route.method, SLQ)
    hint = "" if is_enough else _hint(run, problem, route, look, is_spectral)
    estimate._advice = " ".join(filter(None, (estimate._advice, hint, exact)))


def _exact_way(problem: Problem, route: Route, needed: float, is_spectral: bool) -> str:
    """Return how to get an exact answer, if that fits and beats the products that are `needed`."""
    operator, budget, size = problem.operator, problem.request.budget, problem.size
    keywords = 'method="exact"' + (" in place of `preconditioner`" if route.family else "")
    if problem.entries is not None and not is_spectral:
        if memory.fits(_FACTOR_BYTES * problem.graph.work.entries):
            return f"A factorization fits in memory, and takes no products: pass {keywords}."
        return ""
    copies = 2 if is_spectral else 1 if problem.definite else 3
    products = dense_matvecs(operator)
    if operator.distributed or products > needed:
        return ""
    if not memory.fits(dense_bytes(problem, operator, copies)):
        return ""
    if not products:
        return f"An exact answer fits in memory, and takes no products: pass {keywords}."
    if budget.chosen and budget.limit < (enough := products + _SPARE_PRODUCTS * operator.products):
        keywords += f", with max_matvecs={enough}"
    return f"With {size:,} unknowns, {products:,} products would be exact: pass {keywords}."


def _hint(
    run: Run, problem: Problem, route: Route, look: FirstLook | None, is_spectral: bool
) -> str:
    """Return the one change, other than more work, that is most likely to shorten this run."""
    if isinstance(route.method, SLQ):
        return 'method="iterative" reduces the variance, and usually takes far fewer products.'
    if is_spectral:
        if run.strategy.lacks_depth and problem.request.low is None:
            return "A lower bound in `spectrum` would let the probes stop sooner."
        return ""
    if route.preconditioner:
        return "Your preconditioner leaves much to sample, so one nearer to A would help most."
    if not route.may_precondition:
        return "Leave out `preconditioner`, so that the one that suits the operator is chosen."
    if look and look.is_sparse and is_rounding(look.tails[look.length], problem.request.precision):
        return "Its columns are sparse, so pass its entries, which to_sparse can recover."
    if problem.request.budget.chosen and problem.request.budget.limit < _FOR_A_FACTOR:
        return f"A preconditioner would help most, and needs max_matvecs={_FOR_A_FACTOR} or more."
    if not problem.is_closure:
        return ""  # Its entries have been put to use, so only more products would help.
    located = ", or its points to as_operator" if problem.operator.points is None else ""
    return (
        "Its columns are dense, and products alone have given no good factor. If it is a kernel, "
        f"pass a KernelOperator{located}. If it is built from parts, pass their sum or product "
        "with no closure around it. Otherwise a preconditioner would help most."
    )
