"""Checking the arguments of `logdet` and `solve`, before any value of the matrix is known."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from .._api import Settings, generator, open_request, require_real
from .._core import require_count
from .workspace import Workspace

T = TypeVar("T")


class Options(NamedTuple):
    """The keywords, checked, and with an integer for a seed."""

    settings: Settings
    errors: str
    workspace: Workspace | None

    @staticmethod
    def of(keywords: dict[str, Any]) -> "Options":
        given = Settings(rng=0)._asdict() | {"errors": "raise", "workspace": None}
        if unknown := sorted(keywords.keys() - given.keys()):
            raise TypeError(f"Unexpected keyword {unknown[0]!r}. Choose from {', '.join(given)}.")
        given |= keywords
        errors, workspace = given["errors"], given["workspace"]
        if not (isinstance(errors, str) and errors in ("raise", "nan")):
            raise ValueError(f'errors must be "raise" or "nan", not {errors!r}.')
        if not (workspace is None or isinstance(workspace, Workspace)):
            raise TypeError(f"workspace must be a Workspace() or None, not {workspace!r}.")
        settings = Settings.of(given)._replace(rng=int(generator(given["rng"]).integers(2**63)))
        # Opening a request checks the settings, so a bad one is refused while JAX is tracing.
        with open_request(settings._replace(progress=False)) as request:
            # A plan outlives the call, so it must not hold a list or array that the user can edit.
            spectrum = None if settings.spectrum is None else (request.low, request.high)
            numbers = {name: getattr(request, name) for name in ("rtol", "atol", "confidence")}
            return Options(settings._replace(spectrum=spectrum, **numbers), errors, workspace)

    def matches(self, other: "Options") -> bool:
        """Say whether both ask for the same plan, which `errors` has no bearing on.

        Plain values are compared by value, and the user's objects by identity.
        """
        ours, theirs = (each.settings._replace(preconditioner=None) for each in (self, other))
        one, two = self.settings, other.settings
        is_same = one.preconditioner is two.preconditioner or (
            one.is_automatic and two.is_automatic
        )
        return ours == theirs and is_same


def require_square(shape: tuple[int, ...]) -> int:
    """Return the size of a matrix of this shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The matrix must be 2-D and square, but its shape is {tuple(shape)}.")
    return shape[0]


def read_logdet_call(
    A: Any, params: Any, size: Any, from_stored: Callable[[Any], T], from_matvec: Callable[..., T]
) -> T:
    """Return the matrix of ``logdet(A)`` or of ``logdet(matvec, params, size=n)``."""
    if not callable(A):
        if params is None and size is None:
            return from_stored(A)
        raise TypeError("params and size go with a function matvec(params, x), not with a matrix.")
    if size is None:
        raise TypeError("A matvec needs the number of unknowns: logdet(matvec, params, size=n).")
    is_empty = isinstance(size, Integral) and size == 0
    return from_matvec(A, params, 0 if is_empty else require_count(size, "size"))


def require_right_side(shape: tuple[int, ...], size: int | None) -> int:
    """Return the rows of a `b` of this shape, which must be `size` if that is given."""
    if len(shape) not in (1, 2) or size not in (None, shape[0]):
        rows = "n" if size is None else size
        raise ValueError(f"b must have shape ({rows},) or ({rows}, k), not {tuple(shape)}.")
    return shape[0]


def require_solve_call(arguments: int, is_matvec: bool, rtol: Any) -> None:
    """Check how many `arguments` follow the matrix, and the tolerance."""
    if arguments != (2 if is_matvec else 1):
        raise TypeError("Call solve(A, b) with a matrix, or solve(matvec, params, b).")
    if rtol is not None and not require_real(rtol, "rtol") > 0:
        raise ValueError(f"rtol must be positive, not {rtol!r}.")


def first_accepted(trial: Callable[[Any], T], dtypes: Iterable[Any], refusal: type[Exception]) -> T:
    """Return ``trial(dtype)`` for the first type of vector that the matvec does not refuse.

    The arguments do not show the type of what a matvec closes over, and many operations refuse
    to mix types. If every type fails, the cause is likely another, and the first error is raised.
    """
    errors: dict[Any, Exception] = {}
    for dtype in dict.fromkeys(dtypes):
        try:
            return trial(dtype)
        except refusal as error:
            errors[dtype] = error
    first = next(iter(errors.values()))
    for dtype, other in errors.items():
        if str(other) != str(first):
            first.add_note(f"With x of type {dtype}, the matvec failed too: {other}")
    raise first
