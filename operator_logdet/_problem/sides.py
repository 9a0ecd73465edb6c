"""The way from a system with A to one with the Hermitian remainder B, and back."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Array, Chain, Operator, as_operator


class Sides(NamedTuple):
    """``inv(A) = back @ inv(B) @ into``, where None stands for the identity."""

    into: Operator | None = None
    back: Operator | None = None
    #: Whether those act on real vectors that hold the real and imaginary parts in turn.
    is_interleaved: bool = False

    def then(self, into: Operator, back: Operator) -> "Sides":
        """Return the sides for a remainder C, with ``inv(B) = back @ inv(C) @ into``."""
        return self._replace(
            into=Chain(into, self.into) if self.into else into,
            back=Chain(self.back, back) if self.back else back,
        )

    def enter(self, block: Array) -> Array:
        """Return the right-hand sides for B."""
        if self.is_interleaved:
            block = np.stack([block.real, block.imag], axis=1).reshape(-1, block.shape[1])
        return self.into.multiply(block) if self.into else block

    def leave(self, block: Array) -> Array:
        """Return the solutions for A."""
        block = self.back.multiply(block) if self.back else block
        return block[::2] + 1j * block[1::2] if self.is_interleaved else block


class Carried(Operator):
    """The operator D for which ``tr(inv(B) @ D)`` is the real part of ``tr(inv(A) @ dA)``."""

    def __init__(self, sides: Sides, derivative: Operator, remainder: Operator) -> None:
        ends = [end for end in (sides.into, sides.back) if end]
        dtype = float if sides.is_interleaved else np.result_type(remainder.dtype, derivative.dtype)
        super().__init__(dtype, remainder.shape, derivative.cost + sum(end.cost for end in ends))
        self._sides, self._derivative = sides, derivative

    def apply(self, block: Array) -> Array:
        image = self._sides.enter(self._derivative.multiply(self._sides.leave(block)))
        return image / 2 if self._sides.is_interleaved else image

    def apply_adjoint(self, block: Array) -> Array:
        raise TypeError("A derivative is only ever multiplied from the left.")


def interleaved(matrix: Any) -> Any:
    """Make each complex entry a real 2 x 2 block, which squares the determinant's modulus."""
    blocks = sp.kron(matrix.real, sp.eye_array(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]])
    return as_operator(blocks).stored()
