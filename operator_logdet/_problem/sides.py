"""The maps that turn a system with A into one with the preconditioned Hermitian operator B."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from operator_adapters import Adjoint, Array, Chain, Operator, as_operator


class Sides(NamedTuple):
    """``inv(A) = back @ inv(B) @ into``, where None stands for the identity."""

    into: Operator | None = None
    back: Operator | None = None
    #: Whether `into` and `back` act on real vectors that interleave real and imaginary parts.
    is_interleaved: bool = False

    def then(self, into: Operator, back: Operator) -> "Sides":
        """Return the sides for a remainder C, with ``inv(B) = back @ inv(C) @ into``."""
        return self._replace(
            into=Chain(into, self.into) if self.into else into,
            back=Chain(self.back, back) if self.back else back,
        )

    def with_normal_equations(self, remainder: Operator) -> "Sides":
        """Return the sides for ``B.H @ B``, given those for a `remainder` B of any kind."""
        assert self.into is not None
        return self._replace(into=Chain(Adjoint(remainder), self.into))

    def adjoint(self) -> "Sides":
        """Return the sides that turn a system with ``A.H`` into one with ``B.H``."""
        into, back = (each and Adjoint(each) for each in (self.back, self.into))
        return self._replace(into=into, back=back)

    def interleave(self, block: Array) -> Array:
        """Return `block` with real and imaginary parts in alternate rows, if B takes it so."""
        if not self.is_interleaved:
            return block
        return np.stack([block.real, block.imag], axis=1).reshape(-1, block.shape[1])

    def enter(self, block: Array) -> Array:
        """Return the right-hand sides for B."""
        block = self.interleave(block)
        return self.into.multiply(block) if self.into else block

    def leave(self, block: Array) -> Array:
        """Return the solutions for A."""
        return self._as_complex(self.back.multiply(block) if self.back else block)

    def enter_adjoint(self, block: Array) -> Array:
        """Multiply by the adjoint of what `enter` multiplies by."""
        return self._as_complex(self.into.multiply(block, adjoint=True) if self.into else block)

    def _as_complex(self, block: Array) -> Array:
        return block[::2] + 1j * block[1::2] if self.is_interleaved else block

    @property
    def share(self) -> float:
        """The factor from a trace on B to one on A: a half if each complex unknown is two reals."""
        return 0.5 if self.is_interleaved else 1.0


def interleaved(matrix: Any) -> Any:
    """Make each complex entry a real 2 x 2 block, which squares the determinant's modulus."""
    blocks = sp.kron(matrix.real, sp.eye_array(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]])
    return as_operator(blocks).stored()
