import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from statsmodels.tsa.statespace.structural import UnobservedComponents

from neuroekf_cli.textbook.identification import validation
from neuroekf_cli.textbook.kalman import linear, motion, named, noise
from neuroekf_cli.textbook.kalman.state_space import StateSpace
from tests.support import white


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


def run(model, z, u=None, steps=None, smooth=False, **options):
    data = linear.series(model, z, u, steps)
    found = linear.run(model, data, covariances=True, **options)
    if smooth:
        linear.smooth(model, data, found)
    return found


def van_loan(model, step):
    n = len(model.A)
    whole = expm(step * np.block([[-model.A, model.Q], [np.zeros((n, n)), model.A.T]]))
    held = expm(step * np.block([[model.A, np.eye(n)], [np.zeros((n, 2 * n))]]))
    return held[:n, :n], held[:n, :n] @ whole[:n, n:], held[:n, n:]


def statsmodels(model, z, u=None, steps=None):
    """Its smoother's results. u(k) acts between the rows k and k + 1."""
    (m, n), rows = model.H.shape, len(z)
    moves = [(model.A, model.Q, np.eye(n))] * rows
    if steps is not None:
        moves = [van_loan(model, step) for step in (*steps, steps[0])]
    F, Q, G = (np.stack(parts, -1) for parts in zip(*moves, strict=True))
    theirs = KalmanSmoother(m, n, tolerance=0)
    theirs.bind(np.ascontiguousarray(z))
    theirs["design"], theirs["obs_cov"], theirs["selection"] = model.H, model.R, np.eye(n)
    theirs["transition"], theirs["state_cov"] = F, Q
    if u is not None:
        theirs["state_intercept"] = np.einsum("ijt,tj->it", G, u @ model.B.T)
    if model.x0 is None:
        theirs.initialize_diffuse()
    else:
        F, Q, G = moves[-1]
        pushed = 0 if u is None else G @ model.B @ u[0]
        theirs.initialize_known(F @ model.x0 + pushed, F @ model.P0 @ F.T + Q)
    return theirs.smooth()


def uneven(count, seed=0):
    steps = np.random.default_rng(seed).exponential(0.7, count)
    steps[7::13] = 0
    steps[20:30] = steps[20] or 1
    return steps


@settings(max_examples=30)
@given(st.integers(1, 8), st.integers(1, 4), st.integers(0, 99))
def test_kalman_filter_equals_filterpy_with_control_and_gaps(n, m, seed):
    model, z, u = system(n, m, 500, seed)
    z[5], z[6, 0], z[400:410], z[450:, -1] = np.nan, np.nan, np.nan, np.nan
    _, means, covariances = filterpy(model, z, u)
    found = run(model, z, u).history
    assert_allclose(found.means, means, atol=1e-9, rtol=0)
    assert_allclose(found.P[1:], covariances, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (4, 2), (3, 6), (9, 5)])
def test_smoother_equals_filterpy(n, m):
    model, z, u = system(n, m, 600)
    z[100:110] = np.nan
    theirs, *filtered = filterpy(model, z, 0 * u)
    means, covariances, _, _ = theirs.rts_smoother(*filtered)
    found = run(model, z, smooth=True).history
    assert_allclose(found.means, means, atol=1e-9, rtol=0)
    assert_allclose(found.variances, np.diagonal(covariances, axis1=1, axis2=2), atol=1e-9, rtol=0)


def test_smoother_with_control_and_no_process_noise_fits_one_offset():
    model = StateSpace(np.eye(1), np.eye(1), np.zeros((1, 1)), np.eye(1), np.eye(1))
    u = white(np.empty((50, 1)), 1)
    path = np.cumsum(np.r_[[[0]], u[:-1]], 0)
    z = path + white(u, 1, seed=1)
    found = run(model, z, u).history
    assert (found.means[0, 0], found.variances[0, 0]) == (z[0, 0], 1)
    found = run(model, z, u, smooth=True).history
    assert_allclose(found.means, path + np.mean(z - path), atol=1e-12)
    assert_allclose(found.variances, 1 / 50)


@pytest.mark.parametrize("size", [3, 8])
def test_neural_solver_converges_to_the_direct_answer(size):
    model, z, u = system(size, size, 100)
    model = model._replace(H=np.eye(size))
    z[50, 1] = np.nan
    direct, neural = (run(model, z, u, neural=neural) for neural in (False, True))
    assert neural.iterations > 0
    assert_allclose(neural.history.means, direct.history.means, atol=1e-8, rtol=0)


@settings(max_examples=30)
@given(st.integers(1, 6), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_likelihood_and_smoother_equal_statsmodels(n, m, continuous, seed):
    model, z, u = system(n, m, 200, seed)
    z[5], z[6, 0], z[150:160], z[180:, -1] = np.nan, np.nan, np.nan, np.nan
    steps = uneven(199, seed) if continuous else None
    if continuous:
        model = model._replace(A=model.A - np.eye(n), continuous=True)
    theirs, ours = statsmodels(model, z, u[:-1], steps), run(model, z, u[:-1], steps, smooth=True)
    assert ours.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    assert_allclose(ours.history.means, theirs.smoothed_state.T, atol=1e-9)
    assert_allclose(ours.history.P[1:], theirs.smoothed_state_cov.T, atol=1e-9)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 1), (4, 2), (3, 2), (2, 3)])
def test_a_vague_start_equals_statsmodels_exact_diffuse_one(n, m):
    model, z, _ = system(n, m, 100, seed=3)
    model = model._replace(x0=None, P0=None, R=np.diag(np.diag(model.R)))
    z[0], z[2, 0] = np.nan, np.nan
    theirs, ours = statsmodels(model, z), run(model, z)
    known = ours.vague_rows
    assert known + 1 == theirs.nobs_diffuse
    assert_allclose(ours.history.means[known:], theirs.filtered_state.T[known:], atol=1e-9)
    spent = theirs.forecasts_error_diffuse_cov.diagonal()[: known + 1]
    spent = spent[spent > 1e-9]
    assert ours.log_likelihood == pytest.approx(theirs.llf + np.log(2 * np.pi * spent).sum() / 2)
    ours = run(model, z, smooth=True).history
    assert_allclose(ours.means, theirs.smoothed_state.T, atol=1e-9)
    assert_allclose(ours.P[1:], theirs.smoothed_state_cov.T, atol=1e-7)


@pytest.mark.parametrize("step", [1e-6, 1.0, 86400.0])
def test_a_vague_start_fits_a_parabola_in_any_unit_though_a_sensor_starts_late(step):
    one = named.model("acceleration")
    A, H = (np.kron(np.eye(2), matrix) for matrix in (one.A, one.H))
    model = StateSpace(A, H, 0 * A, np.diag([1e-10, 1e4]), continuous=True)
    t = np.cumsum(uneven(3000))
    z = (t[:, None] ** 2 / 2 + white(np.empty((3000, 2)), 1)) * [1e-5, 100]
    z[:2900, 1] = np.nan
    found = run(model, z, steps=np.diff(t) * step, smooth=True).history.means
    for column, rows in enumerate((slice(None), slice(2900, None))):
        fitted = np.polynomial.Polynomial.fit(t[rows], z[rows, column], 2)
        assert_allclose(found[rows, 3 * column + 2] * step**2, fitted.deriv(2)(0), rtol=1e-7)


def test_a_state_that_is_never_seen_stays_unknown_and_spoils_nothing():
    z = white(np.empty((200, 1)), 1)
    both = StateSpace(np.eye(2), np.ones((1, 2)), np.eye(2) / 2, np.eye(1))
    sum_alone = StateSpace(*[np.eye(1)] * 4)
    ours, expected = (run(model, z, smooth=True) for model in (both, sum_alone))
    assert_allclose(ours.history.means.sum(1), expected.history.means[:, 0], atol=1e-9)
    assert ours.log_likelihood == pytest.approx(expected.log_likelihood)
    assert ours.history.variances.min() > 1e6


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize("step", [0.01, 0.3, 2.0])
def test_with_even_times_a_continuous_model_equals_its_discrete_form(step, start):
    model, z, u = system(4, 2, 400)
    model = model._replace(A=model.A - np.eye(4), continuous=True)
    model = model if start else model._replace(x0=None, P0=None)
    F, Q, G = van_loan(model, step)
    discrete = model._replace(A=F, Q=(Q + Q.T) / 2, B=G @ model.B, continuous=False)
    for smooth in (False, True):
        ours, expected = (
            run(model, z, u, np.full(399, step), smooth),
            run(discrete, z, u, None, smooth),
        )
        assert_allclose(ours.history.means, expected.history.means, atol=1e-9, rtol=1e-9)
        assert_allclose(ours.history.variances, expected.history.variances, rtol=1e-9)
        assert ours.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)


@pytest.mark.parametrize("step", [1e-5, 0.01, 1.0, 1e5])
@pytest.mark.parametrize("A", [[[-1000, 1], [0, -0.1]], [[0, 1], [-1e6, -50]]])
def test_stiff_and_badly_scaled_models_are_discretised_exactly(A, step):
    model = StateSpace(np.array(A, float), np.eye(2), np.eye(2), np.eye(2), continuous=True)
    F, Q = motion.over(model, step)
    steady = solve_continuous_lyapunov(model.A, -model.Q)
    assert_allclose(F, expm(model.A * step), rtol=1e-9, atol=1e-14)
    assert_allclose(Q, steady - F @ steady @ F.T, rtol=1e-8, atol=1e-12 * steady.max())


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize("continuous", [True, False])
def test_the_score_is_the_likelihoods_gradient(continuous, start):
    model, z, u = system(3, 2, 300)
    z[1, 0], z[50:55] = np.nan, np.nan
    model = model if start else model._replace(x0=None, P0=None)
    if continuous:
        model = model._replace(A=model.A - np.eye(3), continuous=True)
    data = linear.series(model, z, u, uneven(299) if continuous else None)
    scores = linear.score(model, data, linear.run(model, data, covariances=True))
    for key, (found, expected) in zip("QR", scores, strict=True):
        change = white(found, 1e-6)
        change += change.T
        up, down = (
            linear.run(model._replace(**{key: getattr(model, key) + c}), data).log_likelihood
            for c in (change, -change)
        )
        assert np.sum((found - expected) * change) == pytest.approx(up - down, rel=1e-5)


def estimate(model, z, steps=None, diagonal=False):
    fitted = noise.estimate(model, linear.series(model, z, None, steps), 500, diagonal)
    assert fitted.converged
    return fitted


@pytest.mark.parametrize("guess", [1e-12, 1, 1e8])
def test_q_and_r_are_recovered_from_any_start_despite_gaps(guess):
    rng, Q, R = np.random.default_rng(0), np.diag([0.2, 0.05]), np.array([[1, 0.3], [0.3, 0.5]])
    z = lfilter([1], [1, -0.9], rng.multivariate_normal([0, 0], Q, 8000), axis=0)
    z += rng.multivariate_normal([0, 0], R, 8000)
    z[rng.random(z.shape) < 0.1] = np.nan
    model = estimate(StateSpace(0.9 * np.eye(2), np.eye(2), guess * np.eye(2), np.eye(2)), z).model
    assert_allclose(model.Q, Q, atol=0.025)
    assert_allclose(model.R, R, atol=0.06)


@pytest.mark.parametrize(("ratio", "rows"), [(1e-4, 3000), (0.01, 300), (0.3, 1000), (5, 2000)])
def test_the_level_model_finds_statsmodels_maximum(ratio, rows):
    z = np.cumsum(white(range(rows), ratio**0.5, 1)) + white(range(rows), 1, 2)
    theirs = UnobservedComponents(z, "llevel", use_exact_diffuse=True)
    best = theirs.fit([1, ratio], method="nm", xtol=1e-7, ftol=1e-12, maxiter=500, disp=False)
    model = estimate(named.model("level"), 1e3 + 1e-3 * z[:, None]).model
    assert_allclose([model.R[0, 0], model.Q[0, 0]], 1e-6 * best.params, rtol=2e-3)


def test_the_noise_of_a_continuous_model_is_found_from_uneven_times():
    truth = named.model("velocity")._replace(Q=np.diag([0, 0.02]), R=np.array([[4.0]]))
    rng, steps, x = np.random.default_rng(0), uneven(4000), [np.zeros(2)]
    for h in steps:
        Q = 0.02 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        x.append([[1, h], [0, 1]] @ x[-1] + rng.multivariate_normal([0, 0], Q))
    z = np.array(x)[:, :1] + rng.normal(0, 2, (4001, 1))
    model = estimate(named.model("velocity"), z, steps).model
    near = [
        model._replace(Q=model.Q * q, R=model.R * r) for q in (0.99, 1.01) for r in (0.999, 1.001)
    ]
    best, true, *others = (run(m, z, steps=steps).log_likelihood for m in (model, truth, *near))
    assert max(others) < best
    assert 0 < 2 * (best - true) < 13.8  # χ² of 2 degrees, at 0.999.


def test_the_gate_equals_leaving_those_rows_out():
    model, _, _ = system(3, 2, 1)
    z = white(np.empty((3000, 2)), 1)
    z[[500, 501, 2000]] += 30
    z[2000, 0] = np.nan
    gated = run(model, z, smooth=True, gate=0.9999)
    assert np.flatnonzero(gated.history.gated).tolist() == [500, 501, 2000]
    z[gated.history.gated] = np.nan
    expected = run(model, z, smooth=True)
    assert_allclose(gated.history.means, expected.history.means, atol=1e-12)
    assert gated.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-9)


def test_a_right_model_is_gated_and_called_coloured_as_often_as_stated():
    model, rng, gated, passed = StateSpace(*[np.eye(2)] * 4), np.random.default_rng(0), [], []
    for _ in range(400):
        z = rng.normal(size=(300, 2)).cumsum(0) + rng.normal(size=(300, 2))
        z[rng.random(z.shape) < 0.2] = np.nan
        passed.append(validation.whiteness(run(model, z).history.innovations.T)["passed"])
        gated.append(run(model, z, gate=0.99).history.gated.mean())
    assert 0.92 < np.mean(passed) < 0.975
    assert 0.009 < np.mean(gated) < 0.016  # A gated row makes the next one likelier to be.


def test_whiteness_is_ljung_and_boxs():
    e = white(range(500), 1)
    statistic = validation.whiteness([e - e.mean()])["statistic"]
    assert statistic == pytest.approx(acorr_ljungbox(e, [20])["lb_stat"].iloc[0])
