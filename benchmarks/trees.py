"""Random operators that are built from parts, each beside the dense matrix that it stands for.

Every operation is spelled at random, in SciPy's way or in PyLops's, so a test sees all spellings.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pylops
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from operator_logdet import Gram, Inverse, KernelOperator


class Tree(NamedTuple):
    operator: object
    dense: np.ndarray


def _in_pylops(operator):
    return pylops.aslinearoperator(operator)


class Grower:
    """Grows random trees of one `dtype`, with or without `closures` among their leaves."""

    def __init__(self, seed, dtype=float, closures=True):
        self.rng, self.dtype, self.closures = np.random.default_rng(seed), np.dtype(dtype), closures

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def normal(self, *shape):
        real = self.rng.standard_normal(shape)
        return real + 1j * self.rng.standard_normal(shape) if self.dtype.kind == "c" else real

    # Leaves

    def stored(self, matrix):
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        if self.rng.random() < 0.7:
            return Tree(aslinearoperator(matrix), dense)
        return Tree(pylops.MatrixMult(matrix.astype(self.dtype), dtype=self.dtype), dense)

    def leaf(self, matrix):
        if not self.closures or self.rng.random() < 0.8:
            return self.stored(matrix)
        back = matrix.conj().T
        closure = LinearOperator(matrix.shape, matrix.dot, back.dot, dtype=matrix.dtype)
        return Tree(closure, matrix.toarray() if sp.issparse(matrix) else matrix)

    def diagonal(self, values):
        if self.rng.random() < 0.5:
            return self.stored(sp.diags_array(values))
        return Tree(pylops.Diagonal(values.astype(self.dtype), dtype=self.dtype), np.diag(values))

    def identity(self, n):
        operator = self.pick(
            aslinearoperator(sp.eye_array(n)), pylops.Identity(n, dtype=self.dtype)
        )
        return Tree(operator, np.eye(n))

    def sparse(self, rows, columns):
        pattern = self.rng.random((rows, columns)) < 3 / max(rows, columns)
        return sp.csr_array(pattern * self.normal(rows, columns))

    def restriction(self, kept, n):
        rows = sp.eye_array(n, format="csr")[kept]
        operator = self.pick(aslinearoperator(rows), pylops.Restriction(n, kept, dtype=self.dtype))
        return Tree(operator, rows.toarray())

    # Operations

    def _alike(self, a, b):
        theirs = [
            each.operator for each in (a, b) if isinstance(each.operator, pylops.LinearOperator)
        ]
        # SciPy passes columns of shape (n, 1), which few of PyLops's operators accept.
        if not all(isinstance(each, pylops.Identity) for each in theirs):
            return _in_pylops(a.operator), _in_pylops(b.operator)
        return aslinearoperator(a.operator), aslinearoperator(b.operator)

    def plus(self, a, b):
        one, other = self._alike(*self.pick((a, b), (b, a)))
        return Tree(one + other, a.dense + b.dense)

    def product(self, a, *others):
        for b in others:
            one, other = self._alike(a, b)
            a = Tree(one @ other, a.dense @ b.dense)
        return a

    def times(self, scalar, a):
        return Tree(self.pick(scalar * a.operator, a.operator * scalar), scalar * a.dense)

    def adjoint(self, a):
        is_real = self.dtype.kind == "f"
        flipped = a.operator.T if is_real and self.rng.random() < 0.5 else a.operator.H
        return Tree(flipped, a.dense.conj().T)

    def around(self, outer, core=None):
        """Return ``outer @ core @ outer.H``."""
        if core is None and self.rng.random() < 0.3:
            return Tree(Gram(self.adjoint(outer).operator), outer.dense @ outer.dense.conj().T)
        is_separate = self.rng.random() < 0.2
        back = self.stored(outer.dense.conj().T.copy()) if is_separate else self.adjoint(outer)
        return self.product(outer, *([core] if core else []), back)

    def inverse(self, a):
        return Tree(Inverse(a.operator), np.linalg.inv(a.dense))

    def kronecker(self, a, b):
        operator = pylops.Kronecker(
            _in_pylops(a.operator), _in_pylops(b.operator), dtype=self.dtype
        )
        return Tree(operator, np.kron(a.dense, b.dense))

    def blocks(self, *parts):
        operator = pylops.BlockDiag([_in_pylops(each.operator) for each in parts], dtype=self.dtype)
        return Tree(operator, scipy.linalg.block_diag(*(each.dense for each in parts)))

    # Families

    def sparse_definite(self, n):
        root = self.sparse(n, n)
        return self.stored(sp.csr_array(root @ root.conj().T + 0.5 * sp.eye_array(n)))

    def noise(self, n):
        if self.rng.random() < 0.5:
            return self.times(self.rng.uniform(0.1, 2), self.identity(n))
        return self.diagonal(self.rng.uniform(0.1, 2, n))

    def _definite_leaf(self, n):
        root, points = self.normal(n, n), self.rng.random((n, 2))
        kernel = KernelOperator(points, "matern32", lengthscale=0.2, noise=0.1)
        return self.pick(
            lambda: self.noise(n),
            lambda: self.sparse_definite(n),
            lambda: self.leaf(root @ root.conj().T / n + 0.3 * np.eye(n)),
            lambda: Tree(kernel, kernel @ np.eye(n)),
        )()

    def thin(self, n, depth):
        """Return a positive semidefinite term of low rank."""
        rank = int(self.rng.integers(1, max(2, n // 2)))
        columns = self.leaf(self.pick(self.normal(n, rank), self.sparse(n, rank)))
        root = self.normal(rank, max(1, rank // 2))
        core = self.pick(
            lambda: None,
            lambda: self.definite(rank, depth - 1),
            lambda: self.stored(root @ root.conj().T),
            lambda: self.inverse(self.sparse_definite(rank)),
        )()
        return self.times(self.rng.uniform(0.1, 3), self.around(columns, core))

    def _restricted(self, n, depth):
        m = int(n**0.5) + 1
        kept = self.rng.permutation(m * m)[:n]
        whole = self.pick(
            lambda: self.kronecker(self.definite(m, depth - 1), self.definite(m, depth - 1)),
            lambda: self.inverse(self.sparse_definite(m * m)),
        )()
        part = self.around(self.restriction(kept, m * m), whole)
        return self.pick(part, self.plus(part, self.noise(n)))

    def _marginal(self, n):
        inner = n + int(self.rng.integers(0, 9))
        rows = self.stored(sp.csr_array(self.sparse(n, inner) / 4 + 2 * sp.eye_array(n, inner)))
        term = self.around(rows, self.inverse(self.sparse_definite(inner)))
        return self.pick(
            term, *(self.plus(term, d) for d in (self.noise(n), self.sparse_definite(n)))
        )

    def _downdated(self, n, depth):
        """Return a definite sum with a negative term."""
        base, columns = self.definite(n, depth - 1), self.normal(n, max(1, n // 8))
        reach = np.linalg.eigvalsh(columns.conj().T @ np.linalg.solve(base.dense, columns)).max()
        return self.plus(base, self.times(-0.9 / reach, self.around(self.leaf(columns))))

    def _mended(self, n):
        """Return a definite sum of two indefinite terms."""
        values = np.r_[-1.0, self.rng.uniform(1, 2, n - 1)]
        columns = np.c_[2 * np.eye(n, 1), self.normal(n, 1) / n]
        return self.plus(self.diagonal(values), self.around(self.stored(columns)))

    def _definite(self, n, depth):
        if depth <= 0 or n < 4:
            return self._definite_leaf(n)

        def below(size=n):
            return self.definite(size, depth - 1)

        divisor = next((each for each in (4, 3, 2) if n % each == 0), 1)

        def shifted(a):
            return self.plus(a, self.times(0.3, self.identity(n)))

        return self.pick(
            lambda: self.plus(below(), below()),
            lambda: self.times(self.rng.uniform(0.1, 10), below()),
            lambda: self.around(self.general(n, depth - 1), self.pick(None, below())),
            lambda: self.inverse(below()),
            lambda: self.kronecker(below(divisor), below(n // divisor)),
            lambda: shifted(self.kronecker(below(divisor), below(n // divisor))),
            lambda: self.blocks(below(n // 3), below(n - n // 3)),
            lambda: self.plus(below(), self.thin(n, depth)),
            lambda: self.plus(self.plus(self.thin(n, depth), self.noise(n)), self.thin(n, depth)),
            lambda: self._restricted(n, depth),
            lambda: self._marginal(n),
            lambda: self._downdated(n, depth),
            lambda: self._mended(n),
        )()

    def _general(self, n, depth):
        signs = self.rng.choice([-1.0, 1.0], n)
        if depth <= 0 or n < 4:
            return self.pick(
                lambda: self.diagonal(signs * self.rng.uniform(0.5, 2, n)),
                lambda: self.leaf(sp.csr_array(self.sparse(n, n) / 3 + sp.diags_array(2 * signs))),
                lambda: self.leaf(self.normal(n, n) / n**0.5 + np.diag(3 * signs)),
            )()

        def below(size=n):
            return self.general(size, depth - 1)

        divisor, rank = next((each for each in (4, 3, 2) if n % each == 0), 1), max(1, n // 5)

        def sides():
            return (self.leaf(self.normal(n, rank)), self.leaf(self.normal(rank, n) / n))

        def sparse(shift):
            return self.stored(sp.csr_array(self.sparse(n, n) / 3 + shift * sp.eye_array(n)))

        scalar = self.pick(-2.0, 0.5) * (1 + 1j if self.dtype.kind == "c" else 1)
        return self.pick(
            lambda: self.definite(n, depth),
            lambda: self.product(below(), below()),
            lambda: self.times(scalar, below()),
            lambda: self.adjoint(below()),
            lambda: Tree((a := below()).operator.T, a.dense.T),
            lambda: self.inverse(below()),
            lambda: self.kronecker(below(divisor), below(n // divisor)),
            lambda: self.blocks(below(n // 3), below(n - n // 3)),
            lambda: self.plus(below(), self.product(*sides())),
            lambda: self.plus(
                self.product(sparse(1), self.inverse(sparse(-2)), sparse(0)), sparse(3)
            ),
        )()

    def sound(self, grow):
        """Grow trees until one multiplies as it should, which some mixes of libraries do not."""
        while True:
            with suppress(ValueError):
                operator, dense = tree = grow()
                x = self.normal(len(dense))
                pairs = (operator.matvec(x), dense @ x), (operator.rmatvec(x), dense.conj().T @ x)
                if all(np.allclose(*pair) for pair in pairs):
                    return tree

    def definite(self, n, depth=2):
        """Return a Hermitian positive definite tree on `n` unknowns."""
        return self.sound(lambda: self._definite(n, depth))

    def general(self, n, depth=2):
        """Return a tree on `n` unknowns that is not singular, but for bad luck."""
        return self.sound(lambda: self._general(n, depth))
