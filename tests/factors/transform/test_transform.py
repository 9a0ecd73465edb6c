"""The preconditioner that a fast transform diagonalizes, from its pieces to whole calls."""

import itertools
import pickle

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import convolutions
import operators
from calibration import without_recovery
from conftest import Counting, assert_converged, assert_holds, slow_but, truth
from families import opaque, rotated
from operator_logdet import ConvergenceWarning, Gram, as_operator, logabsdet, logdet, prepare
from operator_logdet._factors.transform import stationary
from operator_logdet._factors.transform.factor import InverseFactor, Pieces, Strips
from operator_logdet._factors.transform.grids import Grid, candidate_grids, sampled_indices
from operator_logdet._factors.transform.symbols import Kind, Symbol, Transform

NAMED = {"preconditioner": "transform", "atol": 1.0, "rng": 0, "max_matvecs": 20_000}
ITERATIVE = NAMED | {"method": "iterative", "preconditioner": "auto"}


@pytest.fixture(autouse=True)
def dense_operators():
    """At these sizes a wide kernel's entries could be recovered, unlike on a real grid."""
    with without_recovery():
        yield


def densified(A):
    return np.array([A @ unit for unit in np.eye(A.shape[1], dtype=A.dtype)]).T


def bare(A):
    return LinearOperator(A.shape, A.matvec, A.rmatvec, dtype=A.dtype)


def random_symbol(transform, count, rng):
    noise = rng.standard_normal((2, *transform.lengths, count, count))
    is_complex = not transform.is_real or transform.is_halved
    blocks = noise[0] + 1j * noise[1] if is_complex else noise[0]
    blocks = np.linalg.inv(blocks @ blocks.conj().mT + np.eye(count))
    blocks = blocks.real if count == 1 else blocks
    return Symbol(transform, blocks * rng.uniform(1, 2, (*transform.lengths, 1, count)))


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("shape", [(9,), (7, 8), (2, 8, 7), (7, 2, 8)])
def test_the_factor_has_the_determinant_and_the_adjoint_that_it_claims(shape, is_real):
    grid, rng = Grid(shape), np.random.default_rng(0)
    for kinds in itertools.product(Kind, repeat=len(grid.lengths)):
        transform = Transform(kinds, grid.lengths, is_real)
        edges = tuple(
            (
                Strips(axes, 2),
                random_symbol(transform.without(axes), 4 ** len(axes) * grid.fields, rng),
            )
            for axes in [(0,), (1,), (0, 1)][: 2 * len(kinds) - 1]
        )
        scaling = rng.uniform(1, 3, (*grid.lengths, grid.fields, 1))
        whole = Pieces(grid, random_symbol(transform, grid.fields, rng), scaling, edges)
        for pieces in whole, whole._replace(edges=(), is_spectral=not transform.is_halved):
            M = (factor := InverseFactor(pieces)).evaluate()
            assert pieces.logdet == pytest.approx(-2 * truth(M), abs=1e-9)
            assert np.allclose(factor.multiply(np.eye(len(M)), adjoint=True), M.conj().T)


@pytest.mark.parametrize("shape", [(3000,), (40, 75), (75, 40), (12, 15, 20), (37, 41)])
@pytest.mark.parametrize("length", [1.0, 6.0])
def test_the_grid_is_read_off_a_few_columns(shape, length):
    A = convolutions.field(shape, length, noise=100.0)
    for seed in range(5):
        indices = sampled_indices(A.shape[0], np.random.default_rng(seed))
        columns = np.transpose([A @ np.eye(1, A.shape[0], index)[0] for index in indices])
        assert candidate_grids(None, columns)[0].shape == shape


def cylinder():
    return convolutions.convolution((32, 40), convolutions.matern(2.0), 0.01, periodic=(1,))


def fractional_dirichlet():
    values, vectors = np.linalg.eigh(scipy.linalg.toeplitz(np.r_[2.0, -1.0, np.zeros(598)]))
    return opaque((vectors * values**0.7) @ vectors.T)


def uncoupled_fields():
    parts = (pylops.aslinearoperator(convolutions.field((24, 24), each)) for each in (1.0, 4.0))
    return bare(pylops.BlockDiag(list(parts)))


#: Each operator, the words that its route must have, and the most products that it may take.
CASES = {
    "time series": (lambda: convolutions.long_memory(1500), "cosine transform on 1,500", 500),
    "image": (lambda: convolutions.field((30, 44)), "on 30 x 44 with corrected edges", 700),
    "volume": (lambda: convolutions.field((10, 12, 14), 1.5), "on 10 x 12 x 14", 1500),
    "PyLops": (lambda: operators.telescope(40).operator, "cosine transform on 40 x 40", 1000),
    "tilted": (lambda: convolutions.tilted(40), "Fourier transform on 40 x 40", 3000),
    "cylinder": (cylinder, "cosine and Fourier transform on 32 x 40", 600),
    "Dirichlet": (fractional_dirichlet, "sine transform on 600", 500),
    "complex": (lambda: convolutions.waves(32), "Fourier transform on 32 x 32", 1500),
    "stacked": (lambda: convolutions.two_fields(28), "on 2 x 28 x 28", 2500),
    "interleaved": (lambda: convolutions.two_fields(28, True), "on 28 x 28 x 2", 2500),
    "uncoupled": (uncoupled_fields, "on 2 x 24 x 24", 1000),
    "scaled": (
        lambda: convolutions.scaled(convolutions.long_memory(1500), np.geomspace(1, 30, 1500)),
        "transform on 1,500",
        700,
    ),
}


@pytest.mark.parametrize("name", slow_but(["time series", "image", "stacked", "complex"], CASES))
def test_a_stationary_operator_takes_few_products(name):
    build, words, most = CASES[name]
    result = logdet(A := build(), **NAMED)
    assert_converged(result, truth(densified(A)))
    assert words in result.method and result.matvecs <= most, result


@pytest.mark.slow
def test_a_periodic_operator_is_diagonalized_exactly_at_any_size():
    lags = np.fft.fftfreq(300, 1 / 300)
    kernel = convolutions.matern(5.0)
    exact = np.log(np.fft.fft2(kernel(*np.ix_(lags, lags))).real + 0.01).sum()
    A = convolutions.convolution((300, 300), kernel, 0.01, periodic=(0, 1))
    result = logdet(A, preconditioner="transform", atol=1e-4, rng=0, max_matvecs=1000)
    assert_converged(result, exact)
    assert result.matvecs < 300


@pytest.mark.slow
def test_a_long_time_series_against_its_closed_form():
    """The covariance of an autoregression of order one has a known determinant."""
    size, rho = 60_000, 0.9995
    A = convolutions.convolution((size,), lambda lag: rho ** abs(lag))
    results = [logdet(A, preconditioner="transform", atol=1, rng=seed) for seed in range(20)]
    for result in results:
        assert result.converged and result.matvecs < 500, result
        assert_holds(result, (size - 1) * np.log1p(-(rho**2)))


def test_logabsdet():
    result = logabsdet(A := convolutions.drift(32), **NAMED)
    assert_converged(result, truth(densified(A)))
    assert "transform on 32 x 32" in result.method


@pytest.mark.slow
def test_lattices_among_the_frequencies():
    A = operators.tomography(48).operator
    result = logdet(A, **NAMED | {"atol": 1.5})
    assert_converged(result, truth(densified(A)))
    assert "lattice" in result.method and "transform" in result.method, result


@pytest.mark.slow
def test_a_low_rank_factor_goes_on_top():
    """Seasonal terms with a wide prior leave outliers, which no smooth symbol can take out."""
    times = np.linspace(0, 1, 1500)
    terms = aslinearoperator(np.sin(np.outer(times, [0.5, 3.0, 40.0, 90.0]) + times[:, None] ** 2))
    result = logdet(
        A := convolutions.long_memory(1500) + 0.1 * terms @ terms.T, **ITERATIVE | {"atol": 0.1}
    )
    assert_converged(result, truth(densified(A)))
    assert "rank-" in result.method and "transform" in result.method, result


def test_a_null_space():
    symbol = abs(np.sin(np.pi * np.arange(2000) / 2000)) ** 1.3
    A = convolutions.convolution((2000,), lambda lag: np.fft.ifft(symbol).real, periodic=(0,))
    result = logdet(A, nullspace=np.ones(2000), **NAMED)
    assert_converged(result, np.log(symbol[1:]).sum())
    assert "transform" in result.method


@pytest.mark.parametrize("dims", slow_but([(44, 30)], [(44, 30), (1320,), (2, 3, 4, 5, 11)]))
def test_a_wrong_grid_costs_only_a_few_products(dims):
    A = convolutions.field((30, 44))
    wrong, unhinted = logdet(as_operator(A, dims=dims), **NAMED), logdet(A, **NAMED)
    assert_converged(wrong, truth(densified(A)))
    assert wrong.matvecs < unhinted.matvecs + 100


def test_the_given_grid_is_used_where_no_column_shows_it(monkeypatch):
    monkeypatch.setattr("operator_logdet._factors.transform.grids._LEAST_RISE", np.inf)
    A = convolutions.field((30, 44))
    for hinted in (
        as_operator(2 * A, dims=(30, 44)),
        pylops.Identity((30, 44)) * 1e-3 + pylops.aslinearoperator(A),
    ):
        assert "30 x 44" in logdet(hinted, **NAMED).method


def test_dims():
    A = as_operator(opaque(np.ones((5, 12))), dims=np.array([3, 4]))
    assert (
        A.grid
        == Gram(A).grid
        == pickle.loads(pickle.dumps(as_operator(np.eye(12), dims=(3, 4)))).grid
        == (3, 4)
    )
    assert as_operator(A, dims=(2, 6)).grid == (2, 6) and A.grid == (3, 4)
    for dims, error in ((5, 2), ValueError), ((-3, -4), ValueError), ((3.0, 4), TypeError):
        with pytest.raises(error, match="dims"):
            as_operator(A, dims=dims)


def test_an_operator_that_is_not_stationary_pays_three_products(monkeypatch):
    A = opaque(rotated(np.geomspace(1, 10, 400)))
    looked = logdet(A, **ITERATIVE)
    monkeypatch.setattr(stationary, "_LEAST_SIZE", np.inf)
    assert looked.matvecs == logdet(A, **ITERATIVE).matvecs + 3


@pytest.mark.parametrize("budget", [150, 330, 420])
def test_the_fit_keeps_within_the_budget_and_counts_its_products(budget):
    A = Counting(dense := densified(convolutions.field((24, 25))))
    with pytest.warns(ConvergenceWarning):
        result = logdet(A, **ITERATIVE | {"atol": 0.01, "max_matvecs": budget})
    assert result.matvecs == A.count <= budget
    assert result.interval[0] <= truth(dense) + 0.5 * result.error


def test_an_update_keeps_the_factor_or_fits_it_again():
    shape, identity = (28, 30), sp.eye_array(840)
    p = prepare(convolutions.field(shape), **NAMED)
    for length, is_kept in (4.02, True), (1.5, False):
        q = p.update(A := convolutions.field(shape, length))
        inverse = np.linalg.inv(dense := densified(A))
        assert_converged(q.logdet, truth(dense))
        assert (
            q._kept.route.factor is p._kept.route.factor
        ) == is_kept and "transform" in q.logdet.method
        assert_holds(q.gradient([identity])[0], inverse.trace())
        assert np.allclose(q.solve(dense[0]), np.eye(840)[0], atol=1e-4)
