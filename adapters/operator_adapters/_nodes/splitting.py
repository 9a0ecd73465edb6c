"""Finding the multiple of an operator in its derivative, whose trace then needs no probes."""

from .._protocol import Operator
from .algebra import add, chain, factors_of, terms_of, times
from .chain import Chain


def split_along(part: Operator, whole: Operator) -> tuple[float, Operator] | None:
    """Return c and R, if `part` is known to be ``c * whole + R`` for a far cheaper R.

    Each must be one term that is not diagonal, plus any number that are.
    """
    mine, theirs = (sorted(terms_of(each), key=lambda t: t.is_diagonal()) for each in (part, whole))
    if not all(term.is_diagonal() for term in mine[1:] + theirs[1:]):
        return None
    (own, factors), (other, their_factors) = factors_of(mine[0]), factors_of(theirs[0])
    if own.imag or other.imag or not other or not (split := _split_product(factors, their_factors)):
        return None
    ratio = (own * split[0] / other).real
    return ratio, add([times(own, split[1]), *mine[1:], *(times(-ratio, t) for t in theirs[1:])])


def _split_product(part: list[Operator], whole: list[Operator]) -> tuple[float, Operator] | None:
    if len(part) == len(whole) == 1:
        return part[0].split_along(whole[0])
    mine, theirs = Chain(*part).sandwich, Chain(*whole).sandwich
    if not (mine and theirs and mine.left.shape == theirs.left.shape):
        return None
    if (mine.left != theirs.left).nnz or (mine.right != theirs.right).nnz:
        return None
    if not (split := split_along(mine.inner, theirs.inner)):
        return None
    return split[0], chain(*(split[1] if each is mine.inner else each for each in part))
