"""Preconditioning A by the factors of a matrix B that is near it, as a step for the policy.

B is posed as a problem of its own, whose products are not matvecs. It is factorized if that is
cheap, and otherwise its own family gives ever finer factors. The answer is about A in any case.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from operator_adapters import EPS, Gram, Operator, add, convert, factors_of, scalar_of, terms_of

from .._core import (
    Mode,
    Monitor,
    Need,
    NoFactorError,
    NotHermitianError,
    NotPositiveDefiniteError,
    Request,
    SingularError,
    check_general,
    check_hermitian,
)
from .._factors import (
    PROGRESS,
    Denoising,
    DenseFactorization,
    DiagonalFactor,
    Incomplete,
    Landmarks,
    Vecchia,
    borrowed,
    read_kernel,
)
from .._krylov import LEAST_STEPS
from .._problem import (
    Builder,
    Factorization,
    Lifted,
    Preconditioner,
    Price,
    Problem,
    Survey,
    unlifted,
)
from .._sampling import ENOUGH_PROBES, Probes, counted_products
from . import policy
from .glance import glance_at
from .identities import read_through, without_multiples
from .policy import Step
from .steps import take

#: An exact factor of B that costs less than this is preferred to any other. It spares products
#: with A, whose true cost is often unknown.
_CHEAP = 3e8
#: The products that an outlier takes, to be seen by a pilot and then captured by block Lanczos.
_PER_OUTLIER = 4
#: The products that reading a kernel usually takes, and the most coordinates that it may have.
_COLUMNS, _MOST_AXES = 21, 12
_WANTED = (
    "preconditioner must be near A, and not near its inverse as the M of SciPy's cg is. It must "
    "be a matrix that can be factorized, such as a sparse or dense array or a KernelOperator, and "
    "this one offers only products. Or pass an object with the attributes inverse_factor (an "
    "operator M with inv(P) = M @ M.H) and logdet (that of P)."
)


def _has_entries(term: Operator) -> bool:
    first, *others = factors_of(term)[1]
    is_readable = not others and (first.stored() is not None or first.neighbourhoods())
    return not term.opaque and bool(is_readable or term.assembly())


def terms_with_entries(problem: Problem) -> Operator | None:
    """Return the sum of those terms, if the operator has others too. This takes no product.

    The reading of the tree need not be checked, since a wrong one gives only a poor factor.
    """
    terms = terms_of(unlifted(problem.operator).tree())
    if len(terms) < 2 or len(known := list(filter(_has_entries, terms))) in (0, len(terms)):
        return None
    is_alike = np.can_cast((total := add(known)).dtype, problem.operator.dtype)
    return total if is_alike and scalar_of(total) is None else None


class Nearby(Builder):
    """Offers the factors of `matrix`, given the `exact_builders` of any problem.

    If the user has named it, a matrix that gives no factor is an error. Any other is just dropped.
    `on_top` is the builder of low rank for what a factor leaves.
    """

    #: The forecast that the last factor was to improve on, and the builder of that factor.
    _last: tuple[float, Builder] | None = None

    def __init__(
        self,
        problem: Problem,
        matrix: Operator,
        exact_builders: Callable[[Problem], list[Builder]],
        is_named: bool = False,
        on_top: Builder | None = None,
    ) -> None:
        super().__init__(problem, is_named)
        self._matrix, self._exact_builders, self._on_top = matrix, exact_builders, on_top
        self._whose = "your preconditioner" if is_named else "the terms with entries"
        self._is_posed = False
        if is_named:
            self._pose()

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Keep a fault of B from being taken for one of A."""
        try:
            with self.problem.request.budget.journal.held():
                yield
        except (NotPositiveDefiniteError, NotHermitianError) as error:
            self.is_out = True
            if self.is_named:
                fault = "not Hermitian"
                if isinstance(error, NotPositiveDefiniteError):
                    is_singular = isinstance(error, SingularError) or not self.problem.definite
                    fault = "singular to rounding" if is_singular else "not positive definite"
                raise NoFactorError(
                    f"The preconditioner is {fault}. This says nothing of A. Pass a matrix that is "
                    "near A and of the same kind, or leave the keyword out."
                ) from None

    def _pose(self) -> None:
        """Check B, assemble its entries if it has any, and list its builders."""
        problem, matrix, own = self.problem, self._matrix, self.problem.request
        budget, monitor = own.budget.uncounted(), Monitor(bar=own.monitor.bar)
        tolerances, need = (own.rtol, own.atol, own.confidence), Need(must_solve=True)
        request = Request(*tolerances, budget=budget, monitor=monitor, need=need)
        self._is_posed = True
        self._approximate: list[Builder] = []
        matrix = read_through(matrix, request, Mode.AUTO)
        matrix, _, self._scale = without_multiples(matrix, request, positive_only=True)
        if matrix.neighbourhoods():
            # The kernels' families price their run by the operator's product, and A's is the one.
            matrix = matrix.declared(None, False)
            matrix.cost = problem.operator.cost
        with self._blaming():
            if (entries := Problem(matrix, request).assembled()) is not None:
                if isinstance(problem.operator, Lifted):  # B may well share A's null space.
                    entries = problem.operator.grounded(entries, is_checked=False)[0]
                matrix = convert(entries)
            if problem.definite:
                near = definite = Problem(matrix, check_hermitian(matrix, request))
            else:
                # An LU factorization cannot solve with its adjoint, but any root of B.H @ B serves.
                near = Problem(matrix, check_general(matrix, request)[0], False)
                definite = Problem(Gram(matrix), request)
            near.product_cost = problem.operator.cost
            self._near, self._definite = near, definite
            self._approximate = [kind(near) for kind in (Vecchia, Incomplete, Denoising, Landmarks)]
            # A closure is not densified: it is most likely near the inverse, as solvers want it.
            self._exact = self._exact_builders(definite)
            if matrix.opaque:
                self._exact = [b for b in self._exact if not isinstance(b, DenseFactorization)]
            # A direct solver's factor may not pickle, so an executor gets another if it can.
            if own.executor and (not self.is_named or any(b.applies() for b in self._approximate)):
                self._exact = []
            if near.is_closure and not any(builder.applies() for builder in self._exact):
                if self.is_named:
                    raise TypeError(_WANTED)
                self.is_out = True

    @property
    def _is_diagonal(self) -> bool:
        entries = self._near.entries
        return self.problem.definite and entries is not None and entries.nnz == self.problem.size

    @cached_property
    def _tolerance(self) -> float:
        """The sampling error to aim for, as far as B's entries show it before any run."""
        glance = glance_at(self._near) if self._near.entries is not None else None
        return glance.survey(self._near).tolerance if glance else self._near.request.target(0.0) / 2

    @cached_property
    def _shortest_run(self) -> float:
        """The least that follows a factor. Thin terms beside B leave as many outliers to find."""
        operator = self.problem.operator
        terms = [] if self.is_named else terms_of(unlifted(operator).tree())
        ranks = (min(f.shape[1] for f in factors_of(t)[1]) for t in terms if not _has_entries(t))
        outliers = sum(rank for rank in ranks if rank < self.problem.size)
        steps = ENOUGH_PROBES * LEAST_STEPS + _PER_OUTLIER * outliers
        return steps * Probes(operator).step_cost()

    def _step(self, survey: Survey) -> Step | None:
        """Return the next piece of work on B. The first factor is Vecchia's, if that applies."""
        builders = self._approximate if self._last else self._approximate[:2]
        survey = survey._replace(tolerance=survey.tolerance or self._tolerance)
        step = policy.cheapest(self._near, builders, survey)
        cheap = min(_CHEAP, survey.allowance / 2)
        limit = max(cheap, step.price.total - self._shortest_run) if step else math.inf
        return policy.factorization(self._definite, self._exact, limit) or step

    def price(self, survey: Survey) -> Price | None:
        size, run = self.problem.size, self._shortest_run
        if not self._is_posed:
            return Price("checking the terms", 8 * self._matrix.cost, 0.0, run)
        if self._is_diagonal:
            return None if self._last else Price("scaling", size, 0.0, run)
        if (step := self._step(survey)) is None:
            if self.is_named and not self._last:
                raise NoFactorError(
                    "The preconditioner gave no factor: none fits in memory, or it is singular."
                )
            return None
        stage, building, space, remaining, _ = step.price
        remaining = remaining + run if step.builder in self._exact else max(remaining, run)
        return Price(f"{stage} (preconditioner)", building, space, remaining)

    def build(self, survey: Survey) -> Preconditioner | None:
        if not self._is_posed:
            self._pose()
            return None
        if self._is_diagonal:
            self._last = survey.forecast, self
            diagonal = self._scale * self._near.entries.diagonal().real
            return DiagonalFactor(f"scaling by {self._whose}", diagonal)
        step = self._step(survey)
        assert step is not None
        with self._blaming():
            if isinstance(built := take(step), Factorization):
                if built.closeness(EPS) > 1:
                    raise SingularError("it has an eigenvalue that is zero to rounding")
                step.builder.is_out = True
                if built.root().shape[1] != self.problem.size:
                    return None
                self._exact, self._approximate = [], []
            elif not isinstance(built, Preconditioner):
                return None
            before, owner = survey.forecast if self._last else math.inf, step.builder.problem
            self._last = before, step.builder
            is_squared = owner is not self._near
            return borrowed(built, owner, self._whose, self._scale, is_squared)
        return None

    def learn(self, survey: Survey) -> None:
        assert self._last is not None
        before, builder = self._last
        if builder is not self:
            builder.learn(survey)
        # A family expects a finer factor to cure any variance, but none cures what B lacks.
        if survey.forecast > PROGRESS * before:
            self._approximate = []
        if self._on_top:
            # Outliers may make this run lose to the one before. Pricing shows them to the builder.
            self._on_top.price(survey)
        self.is_named = False


class ReadKernel(Nearby):
    """Offers the factors of the stationary kernel that shows in a closure's columns and points.

    Once it has one, the `superseded` builder of low rank is out. That would spend products on
    what landmarks take from the kernel's entries.
    """

    def __init__(
        self,
        problem: Problem,
        exact_builders: Callable[[Problem], list[Builder]],
        on_top: Builder,
        superseded: Builder,
    ) -> None:
        super().__init__(problem, problem.operator, exact_builders, on_top=on_top)
        self._whose, self._superseded = "the kernel in its columns", superseded

    def applies(self) -> bool:
        problem, points = self.problem, self.problem.operator.points
        is_real = problem.definite and problem.operator.dtype.kind == "f"
        has_points = points is not None and points.shape[1] <= _MOST_AXES
        return is_real and has_points and problem.is_closure and problem.size > 10 * _COLUMNS

    def price(self, survey: Survey) -> Price | None:
        if self._is_posed:
            return super().price(survey)
        cost, size = _COLUMNS * Probes(self.problem.operator).step_cost(), self.problem.size
        return Price("reading a kernel", cost, 32.0 * _COLUMNS * size, self._shortest_run, _COLUMNS)

    def _pose(self) -> None:
        operator, request = self.problem.hermitian
        points, rng = np.asarray(operator.points), np.random.default_rng(0)
        with counted_products(operator, request) as multiply:
            kernel = read_kernel(multiply, points, request.precision, rng)
        if kernel is None:
            self.is_out = True
        else:
            self._matrix, self._superseded.is_out = kernel, True
            super()._pose()
