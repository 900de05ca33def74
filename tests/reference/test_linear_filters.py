import numpy as np
import padasip
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter

from neuroekf_cli.compute import small_matrices
from neuroekf_cli.estimation.adaptive import wiener_hopf
from neuroekf_cli.estimation.adaptive.canceller import Canceller, Settings
from neuroekf_cli.estimation.adaptive.wiener_hopf import Solver
from neuroekf_cli.estimation.kalman import linear as kalman
from neuroekf_cli.io.text.state_space import StateSpace
from tests.support import white

X = lfilter([1], [1, -0.6], white(range(3000), 1))
D = lfilter([0.5, -0.3, 0.2], 1, X) + white(X, 0.1, seed=1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Settings("lms", 8, step=0.01), padasip.filters.FilterLMS(8, mu=0.01, w="zeros")),
        (
            Settings("nlms", 8, step=0.5, epsilon=1e-3),
            padasip.filters.FilterNLMS(8, mu=0.5, w="zeros"),
        ),
        (
            Settings("rls", 8, epsilon=0.1, forgetting=0.995),
            padasip.filters.FilterRLS(8, mu=0.995, eps=0.1, w="zeros"),
        ),
    ],
)
def test_adaptive_filters_equal_padasip(ours, theirs):
    _, expected, _ = theirs.run(D, sliding_window_view(np.pad(X, (7, 0)), 8)[:, ::-1])
    canceller = Canceller(ours, None)
    assert_allclose(canceller.process(np.c_[D, X], last=True)[:, 0], expected, atol=1e-9, rtol=0)
    assert_allclose(canceller.taps, theirs.w, atol=1e-9, rtol=0)


def test_frequency_domain_kalman_filter_finds_the_path():
    canceller = Canceller(Settings(taps=100), None)
    canceller.process(np.c_[D, X], last=True)
    assert_allclose(canceller.taps, np.pad([0.5, -0.3, 0.2], (0, 97)), atol=0.02)


@pytest.mark.parametrize("name", ["direct", "constant", "backtracking", "steepest"])
def test_wiener_hopf_solvers_agree_with_scipy(name):
    Rx, Rsx = (np.array([s[lag:] @ X[: 3000 - lag] for lag in range(24)]) / 3000 for s in (X, D))
    assert_allclose(wiener_hopf.correlation(D, X, 24), Rsx, atol=1e-12)
    found = wiener_hopf.solve(Rx, Rsx, Solver(name))
    assert found.converged
    assert_allclose(found.taps, solve_toeplitz(Rx, Rsx), atol=1e-10 if name == "direct" else 1e-6)
    assert_allclose(toeplitz(Rx) @ found.taps, Rsx, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "first"), [("constant", 0.02), ("backtracking", 0.5), ("steepest", None)]
)
def test_gradient_solvers_take_the_manuals_steps(name, first):
    Rx, Rsx = (wiener_hopf.correlation(s, X, 24) for s in (X, D))
    matrix, h, count, fall = toeplitz(Rx), np.full(24, 0.01), 0, 1

    def cost(h):
        return h @ matrix @ h - 2 * h @ Rsx

    while fall >= 1e-3:
        g = 2 * (matrix @ h - Rsx)
        step = first or g @ g / (2 * g @ matrix @ g)
        while name == "backtracking" and cost(h) - cost(h - step * g) < 0.5 * step * g @ g:
            step *= 0.95
        h, count, fall = h - step * g, count + 1, cost(h) - cost(h - step * g)
    found = wiener_hopf.solve(Rx, Rsx, Solver(name, first, 1e-3))
    assert len(found.costs) == count
    assert_allclose(found.taps, h, atol=1e-10)


def system(n, m, steps, seed=0):
    rng = np.random.default_rng(seed)
    A, G, V = (
        0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0],
        rng.normal(size=(n, n)),
        rng.normal(size=(m, m)),
    )
    H, B = rng.normal(size=(m, n)), rng.normal(size=(n, 2))
    model = StateSpace(
        A, H, 0.1 * G @ G.T, 0.1 * V @ V.T + np.eye(m), B, rng.normal(size=n), 2 * np.eye(n)
    )
    return model, rng.normal(size=(steps, m)), rng.normal(size=(steps + 1, 2))


def filterpy(model, z, u):
    theirs = KalmanFilter(*model.H.shape[::-1])
    theirs.F, theirs.Q, theirs.B, theirs.x, theirs.P = model.A, model.Q, model.B, model.x0, model.P0
    means, covariances = [], []
    for row, control in zip(z, u, strict=False):
        theirs.predict(control)
        if (seen := ~np.isnan(row)).any():
            theirs.dim_z = int(seen.sum())
            theirs.update(row[seen], model.R[np.ix_(seen, seen)], model.H[seen])
        means.append(theirs.x.copy())
        covariances.append(theirs.P.copy())
    return theirs, np.array(means), np.array(covariances)


@settings(max_examples=30)
@given(st.integers(1, 8), st.integers(1, 4), st.integers(0, 99))
def test_kalman_filter_equals_filterpy_with_control_and_gaps(n, m, seed):
    model, z, u = system(n, m, 500, seed)
    z[5], z[6, 0], z[400:410], z[450:, -1] = np.nan, np.nan, np.nan, np.nan
    _, means, covariances = filterpy(model, z, u)
    found = kalman.run(model, z, kalman.drive(model, u, 500), covariances=True)
    assert_allclose(found.means, means, atol=1e-9, rtol=0)
    assert_allclose(found.covariances, covariances, atol=1e-9, rtol=0)


@given(st.integers(1, 13), st.integers(1, 13), st.booleans())
def test_small_solves_equal_numpys(rows, columns, singular):
    rng = np.random.default_rng(rows * columns)
    root = rng.normal(size=(rows, rows + 3))
    root[-1] = root[0] if singular else root[-1]
    S = root @ root.T
    wanted = S @ rng.normal(size=(rows, columns))
    destroyed, X, work = small_matrices.squares(3, max(rows, columns), S, wanted)
    small_matrices.solve_negated(destroyed, X, rows, columns, work)
    assert_allclose(S @ -X[:rows, :columns], wanted, atol=1e-9)
    assert not X[rows:].any() and not X[:, columns:].any()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (3, 6), (9, 5)])
def test_smoother_equals_filterpy(n, m):
    model, z, u = system(n, m, 600)
    z[100:110] = np.nan
    theirs, *filtered = filterpy(model, z, 0 * u)
    means, covariances, _, _ = theirs.rts_smoother(*filtered)
    still = kalman.drive(model, None, 600)
    found = kalman.run(model, z, still, covariances=True)
    kalman.smooth(model, found, still)
    assert_allclose(found.means, means, atol=1e-9, rtol=0)
    assert_allclose(found.variances, np.diagonal(covariances, axis1=1, axis2=2), atol=1e-9, rtol=0)


def test_smoother_with_control_and_no_process_noise_fits_one_offset():
    model = StateSpace(np.eye(1), np.eye(1), np.zeros((1, 1)), np.eye(1), np.eye(1))
    u = white(np.empty((50, 1)), 1)
    path = np.cumsum(np.r_[[[0]], u[:-1]], 0)
    z, driven = path + white(u, 1, seed=1), kalman.drive(model, u, 50)
    found = kalman.run(model, z, driven, covariances=True)
    assert (found.means[0, 0], found.variances[0, 0]) == (z[0, 0], 1)
    kalman.smooth(model, found, driven)
    assert_allclose(found.means, path + np.mean(z - path), atol=1e-12)
    assert_allclose(found.variances, 1 / 50)


@pytest.mark.parametrize("size", [3, 8])
def test_neural_solver_converges_to_the_direct_answer(size):
    model, z, u = system(size, size, 100)
    model = model._replace(H=np.eye(size))
    z[50, 1] = np.nan
    direct, neural = (
        kalman.run(model, z, kalman.drive(model, u, 100), neural) for neural in (False, True)
    )
    assert neural.iterations > 0
    assert_allclose(neural.means, direct.means, atol=1e-8, rtol=0)


def test_expectation_maximisation_recovers_q_and_r_despite_gaps():
    rng, Q, R = np.random.default_rng(0), np.diag([0.2, 0.05]), np.array([[1, 0.3], [0.3, 0.5]])
    z = lfilter([1], [1, -0.9], rng.multivariate_normal([0, 0], Q, 8000), axis=0)
    z += rng.multivariate_normal([0, 0], R, 8000)
    z[rng.random(z.shape) < 0.1] = np.nan
    guess = StateSpace(0.9 * np.eye(2), np.eye(2), np.eye(2), np.eye(2))
    model, _ = kalman.estimate_noise(guess, z, kalman.drive(guess, None, 8000), 500)
    assert_allclose(model.Q, Q, atol=0.025)
    assert_allclose(model.R, R, atol=0.06)
