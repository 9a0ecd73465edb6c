"""Every public PyLops operator that needs no extra, in a posterior precision."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from pylops import signalprocessing as signal
from pylops import waveeqprocessing as wave
from scipy.sparse.linalg import LinearOperator, splu

from conftest import assert_converged, truth
from operator_logdet import Gram, as_operator, logabsdet, logdet

RNG, PLANE, CUBE = np.random.default_rng(0), (6, 5), (4, 5, 4)
AXIS, WAVELET, ANGLES = np.linspace(-1, 1, 5), np.array([-0.3, 1.0, -0.3]), np.array([0.0, 10, 25])
TIMES, LINE = np.arange(8.0), np.arange(-2.0, 3)


def draw(*shape):
    return RNG.uniform(-1, 1, shape)


DENSE, SPARSE = pylops.MatrixMult(draw(6, 6)), pylops.MatrixMult(sp.csr_array(np.triu(draw(6, 6))))
EYE = pylops.Identity
BLENDING = 8, 2, 4, 1.0, RNG.uniform(0, 2, (2, 2)), 2, 2

#: The arguments of each operator, by its name.
ARGUMENTS = {
    "AVOLinearModelling": (ANGLES, 0.5, 5),
    "Bilinear": (RNG.uniform(0, 3, (2, 7)), PLANE),
    "BlendingContinuous": (8, 2, 3, 1.0, np.array([0.0, 2.5, 6.0])),
    "BlendingGroup": BLENDING,
    "BlendingHalf": BLENDING,
    "Block": ([[SPARSE, pylops.Zero(6)], [DENSE, SPARSE]],),
    "BlockDiag": ([DENSE, SPARSE],),
    "CausalIntegration": (PLANE,),
    "ChirpRadon2D": (TIMES, LINE, 0.3),
    "ChirpRadon3D": (TIMES[:4], LINE[1:4], LINE[1:4], (0.3, 0.3)),
    "Conj": (PLANE,),
    "Convolve1D": (20, WAVELET),
    "Convolve2D": (PLANE, draw(3, 3)),
    "ConvolveND": (CUBE, draw(3, 3, 3)),
    "DCT": (PLANE,),
    "Diagonal": (draw(6), PLANE, 0),
    "Downsample2D": ((8, 8),),
    "FFT": (12,),
    "FFT2D": (PLANE,),
    "FFTND": (CUBE,),
    "FirstDerivative": (PLANE,),
    "FirstDirectionalDerivative": (PLANE, draw(2)),
    "Flip": (PLANE,),
    "FourierRadon2D": (TIMES, LINE, AXIS / 4, 8),
    "FourierRadon3D": (TIMES, LINE[1:4], LINE[1:4], AXIS[::2], AXIS[::2], 8),
    "Fredholm1": (draw(3, 4, 5), 2),
    "FunctionOperator": (np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], 9),
    "Gradient": (PLANE,),
    "HStack": ([DENSE, SPARSE],),
    "Identity": (7, 5),
    "Imag": (PLANE,),
    "Interp": (12, np.array([0.5, 3.2, 7.7])),
    "InterpCubicSpline": (12, np.array([0.5, 3.2, 7.7])),
    "Kirchhoff": (
        *(TIMES[:4], TIMES[:5], np.arange(16.0), np.array([[1.0], [0]])),
        *(np.array([[0.0, 3], [0, 0]]), 1.0, WAVELET, 1, None, "analytic"),
    ),
    "Kronecker": (DENSE, SPARSE),
    "Laplacian": (PLANE,),
    "LinearOperator": (SPARSE,),
    "LinearRegression": (AXIS,),
    "MatrixMult": (draw(4, 5), (3,)),
    "MDC": (draw(5, 3, 4) + 1j * draw(5, 3, 4), 9, 1),
    "MemoizeOperator": (DENSE,),
    "MRI2D": (PLANE, draw(*PLANE) > 0),
    "NonStationaryConvolve1D": (20, draw(2, 3), np.array([4, 14])),
    "NonStationaryConvolve2D": (PLANE, draw(2, 2, 3, 3), (1, 4), (1, 3)),
    "NonStationaryConvolve3D": (CUBE, draw(2, 2, 2, 3, 3, 3), (1, 2), (1, 3), (1, 2)),
    "NonStationaryFilters1D": (draw(20), 3, np.array([4, 14])),
    "NonStationaryFilters2D": (draw(*PLANE), (3, 3), (1, 4), (1, 3)),
    "Pad": (PLANE, ((1, 0), (0, 2))),
    "Patch2D": (EYE(16), (8, 8), (6, 6), (4, 4), (2, 2), (4, 4)),
    "Patch3D": (EYE(64), (8, 4, 4), (6, 4, 4), (4, 4, 4), (2, 2, 2), (4, 4, 4)),
    "PhaseShift": (1.0, 1.0, 8, np.fft.rfftfreq(8), np.fft.fftshift(np.fft.fftfreq(4))),
    "PoststackLinearModelling": (WAVELET, 10, 3),
    "PressureToVelocity": (8, 6, 0.004, 10.0, 1000.0, 1500.0, (12, 12), 100.0, 3),
    "PrestackLinearModelling": (WAVELET, ANGLES, 0.5, 8),
    "PrestackWaveletModelling": (draw(8, 3), ANGLES, 3, 1),
    "PWSmoother2D": (PLANE, draw(*PLANE), 2),
    "PWSprayer2D": (PLANE, draw(*PLANE), 2),
    "Radon2D": (TIMES, LINE, AXIS / 4),
    "Radon3D": (TIMES, LINE[1:4], LINE[1:4], AXIS[::2], AXIS[::2]),
    "Real": (PLANE,),
    "Regression": (AXIS, 3),
    "Restriction": (PLANE, [0, 3]),
    "Roll": (PLANE,),
    "SecondDerivative": (PLANE,),
    "SecondDirectionalDerivative": (PLANE, draw(2)),
    "Seislet": (draw(4, 8) / 4,),
    "Shift": (12, 0.4),
    "Sliding1D": (EYE(4), 8, 6, 4, 2),
    "Sliding2D": (EYE(12), (8, 3), (6, 3), 4, 2),
    "Sliding3D": (EYE(32), (8, 4, 2), (6, 4, 2), (4, 4), (2, 2), (4, 4, 2)),
    "Smoothing1D": (3, 12),
    "Smoothing2D": ((3, 3), PLANE),
    "SmoothingND": ((3, 3, 3), CUBE),
    "Spread": ((3, 4), (2, 4), RNG.integers(4, size=(3, 4, 2)).astype(float)),
    "Sum": ((12, 10), 0),
    "Symmetrize": (PLANE,),
    "Transpose": (PLANE, (1, 0)),
    "UpDownComposition2D": (8, 6, 0.004, 10.0, 1000.0, 1500.0, (12, 12), 100.0, 3),
    "UpDownComposition3D": (4, (4, 4), 0.004, (10.0, 10.0), 1e3, 1500.0, (10, 10, 10), 100.0, 3),
    "VStack": ([DENSE, SPARSE],),
    "Zero": (7, 5),
}
MODULES = [pylops, signal, wave, pylops.avo.avo, pylops.avo.poststack, pylops.avo.prestack]
MODULES += [pylops.medical] if hasattr(pylops, "medical") else []


def build(name):
    owner = next((module for module in MODULES if hasattr(module, name)), None)
    if owner is None:
        pytest.skip(f"PyLops {pylops.__version__} has no {name}")
    made = getattr(owner, name)(*ARGUMENTS[name])
    return made[0] if isinstance(made, tuple) else made


@pytest.mark.slow
@pytest.mark.parametrize("name", ARGUMENTS)
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:::pylops")
def test_a_posterior_precision(name):
    op = build(name)
    size = op.shape[1]
    normal = np.transpose([np.array(op.rmatvec(op.matvec(unit))) for unit in np.eye(size)])
    if not op.clinear:
        normal = normal.real
    exact = truth(normal + np.eye(size))
    identity = as_operator(sp.eye_array(size))
    assert_converged(logdet(Gram(op) + identity, atol=1e-3), exact)
    if "Regression" not in name:  # PyLops itself cannot multiply by this sum.
        assert_converged(logdet(op.H @ op + pylops.Identity(size), atol=1e-3), exact)


@pytest.mark.parametrize("op", [pylops.Laplacian(PLANE), pylops.MatrixMult(draw(30, 30))])
@pytest.mark.parametrize("count", [28, 30])
def test_chosen_columns(op, count):
    chosen, B = op.apply_columns(np.arange(count)), op.todense()[:, :count]
    assert as_operator(chosen).grid is None  # Its `dims` is an integer.
    whole = Gram(chosen) + as_operator(sp.eye_array(count))
    assert_converged(logdet(whole), truth(B.T @ B + np.eye(count)))


@pytest.mark.slow
def test_chosen_columns_of_a_large_grid():
    op, count = pylops.Laplacian((100, 100)), 9800
    B = sp.csr_array(op.tosparse())[:, :count]
    exact = np.log(splu(sp.csc_array(B.T @ B + sp.eye_array(count))).U.diagonal() + 0j).real.sum()
    whole = Gram(op.apply_columns(np.arange(count))) + as_operator(sp.eye_array(count))
    assert_converged(logdet(whole, atol=1, rng=0), exact)


def test_a_block_of_sparse_pieces_is_assembled():
    line = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(3000, 3000), format="csr")
    piece, zero = pylops.MatrixMult(line), pylops.Zero(3000)
    block = pylops.Block([[piece, pylops.Identity(3000)], [zero, piece]])
    result = logabsdet(block, method="exact", max_matvecs=20)
    assert_converged(result, 2 * np.log(3 - 2 * np.cos(np.pi * np.arange(1, 3001) / 3001)).sum())


@pytest.mark.parametrize("name", ["Sum", "Product", "Scaled", "Power", "Adjoint"])
def test_a_class_is_not_taken_for_its_namesake(name):
    namesake = type(f"_{name}LinearOperator", (LinearOperator,), {"_matvec": lambda _, x: 2 * x})
    whole = namesake(float, (5, 5)) + as_operator(sp.eye_array(5))
    assert_converged(logdet(whole), 5 * np.log(3))


WEIGHTS = np.linspace(1, 2, 40)
FFT, WEIGH = signal.FFT(40), pylops.Diagonal(WEIGHTS, dtype=complex)


@pytest.mark.parametrize("method", ["auto", "exact", "iterative"])
def test_a_real_part_that_claims_to_be_linear(method):
    F, keywords = FFT.toreal(forw=False, adj=True), {"method": method, "atol": 0.5, "rng": 0}
    for function in logdet, logabsdet:
        mirrored = (WEIGHTS + np.roll(WEIGHTS[::-1], 1)) / 2
        assert_converged(function(F.H @ WEIGH @ F, **keywords), np.log(mirrored).sum())
    mirrored = (WEIGHTS**2 + np.roll(WEIGHTS[::-1], 1) ** 2) / 2
    assert_converged(logdet(Gram(WEIGH @ F), **keywords), np.log(mirrored).sum())
    for part in FFT.toreal(), FFT.toimag():
        shifted = part + 3 * pylops.Identity(40, dtype=complex)
        real = np.transpose([shifted @ unit for unit in np.eye(40)]).real
        with pytest.raises(ValueError, match="linear over the real"):
            logabsdet(shifted, **keywords)
        assert_converged(logabsdet(shifted.toreal(), **keywords), truth(real))


def test_a_complex_product_that_conjugates_is_refused():
    for conjugating in pylops.Conj(40) @ WEIGH, FFT @ FFT.toreal():
        hidden = LinearOperator((40, 40), conjugating.matvec, conjugating.rmatvec, dtype=complex)
        with pytest.raises(ValueError, match="linear over the real"):
            logabsdet(hidden)
