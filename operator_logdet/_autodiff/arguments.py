"""Reading the arguments of `logdet` and `solve`, and obeying the keyword `errors`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from operator_adapters import NotFiniteError, is_from_user

from .._api import Settings, generator, open_request, require_positive
from .._core import NotHermitianError, NotPositiveDefiniteError, UnsolvableError, require_count
from .workspace import Workspace

T = TypeVar("T")
U = TypeVar("U")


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


@contextmanager
def faults_in_values(errors: str) -> Iterator[None]:
    """Catch the errors that other numbers, of the same shapes and types, could have avoided.

    If `errors` is "nan" they are suppressed, and the caller goes on to give NaN.
    """
    try:
        yield
    except (NotPositiveDefiniteError, UnsolvableError, NotHermitianError, NotFiniteError) as error:
        if is_from_user(error):
            raise
        if errors == "raise":
            advice = 'To get NaN in place of this error, as a sampler needs, pass errors="nan"'
            # The argument is a whole message, or a clause that the exception builds one around.
            text = error.args[0]
            error.args = (f"{text} {advice}." if text.endswith(".") else f"{text}. {advice}",)
            raise


def require_square(shape: tuple[int, ...]) -> int:
    """Return the size of a matrix of this shape."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The matrix must be 2-D and square, but its shape is {tuple(shape)}.")
    return shape[0]


def read_logdet_call(
    A: Any, params: Any, size: Any, from_stored: Callable[[Any], T], from_matvec: Callable[..., U]
) -> T | U:
    """Return the matrix of ``logdet(A)`` or of ``logdet(matvec, params, size=n)``."""
    if not callable(A):
        if params is None and size is None:
            return from_stored(A)
        raise TypeError("params and size go with a function matvec(params, x), not with a matrix.")
    if size is None:
        raise TypeError("A matvec needs the number of unknowns: logdet(matvec, params, size=n).")
    is_empty = isinstance(size, Integral) and size == 0
    return from_matvec(A, params, 0 if is_empty else require_count(size, "size"))


def read_solve_call(
    A: Any,
    arguments: tuple[Any, ...],
    rtol: Any,
    as_array: Callable[[Any], Any],
    from_stored: Callable[[Any], T],
    from_matvec: Callable[..., U],
) -> tuple[T | U, Any]:
    """Return the matrix and the `b` of ``solve(A, b)`` or of ``solve(matvec, params, b)``."""
    if len(arguments) != (2 if callable(A) else 1):
        raise TypeError("Call solve(A, b) with a matrix, or solve(matvec, params, b).")
    if rtol is not None:
        require_positive(rtol, "rtol")
    b = as_array(arguments[-1])
    stored: Any = None if callable(A) else from_stored(A)
    if b.ndim not in (1, 2) or (stored and stored.size != len(b)):
        rows = stored.size if stored else "n"
        raise ValueError(f"b must have shape ({rows},) or ({rows}, k), not {tuple(b.shape)}.")
    return stored or from_matvec(A, arguments[0], len(b), b), b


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
