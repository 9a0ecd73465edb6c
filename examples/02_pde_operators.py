"""PDE operators three ways: a bare stencil, SciPy's LaplacianNd, and finite elements."""

import numpy as np
import skfem
from scipy.sparse.linalg import LaplacianNd, LinearOperator, splu
from skfem.models.poisson import laplace, mass

from operator_logdet import logdet, to_sparse
from support import SMALL, check

m = 20 if SMALL else 100


def stencil(vector):
    """The 7-point Laplacian with zero boundary values. No matrix exists."""
    u = vector.reshape(m, m, m)
    out = 6 * u
    for axis in range(3):
        here, there = np.moveaxis(out, axis, 0), np.moveaxis(u, axis, 0)
        here[1:] -= there[:-1]
        here[:-1] -= there[1:]
    return out.ravel()


# LaplacianNd is the Laplacian itself, which is negative definite: negate it.
laplacian = LaplacianNd((m, m, m), boundary_conditions="dirichlet")
exact = np.log(-laplacian.eigenvalues()).sum()
operator = LinearOperator((m**3, m**3), matvec=stencil, dtype=float)
check(f"A stencil on {m**3:,} unknowns", logdet(operator, atol=1, rng=0), exact)
print(f"It has {to_sparse(operator).nnz:,} entries, which its products reveal.")
check("The same from SciPy", logdet(-laplacian, rng=0), exact)

# The precision of a Matern field, by quadratic elements on an L-shaped domain.
basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(4 if SMALL else 7), skfem.ElementTriP2())
precision = laplace.assemble(basis) + 100 * mass.assemble(basis)
factors = splu(precision.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
exact = np.log(abs(factors.U.diagonal())).sum()
check(f"Finite elements on {basis.N:,} unknowns", logdet(precision, rng=0), exact)
