import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from neuroekf_cli.textbook.nar_ekf import ekf, weight_filter
from neuroekf_cli.textbook.nar_ekf.unscented import Spread
from tests.reference import textbook
from tests.reference.textbook import advance, correct, differences, net, random_net
from tests.support import sample, white

Y = sample("clean", 8000)[4000:4600] / 0.06 + white(range(600), 0.5)
Q, R = np.linspace(0.05, 0.4, 600), np.full(600, 0.25)


def run(state, lag, y=Y, h=(1.0,), block=10**6, secant=None, joint=None, dual=None, sigma=None):
    out = np.empty(len(y))
    for part in (slice(at, min(at + block, len(y))) for at in range(0, len(y), block)):
        ekf.run(
            state,
            y[part],
            np.array(h),
            Q[part],
            R[part],
            lag,
            out[part],
            secant,
            joint,
            dual,
            sigma,
        )
    return out


def prior(length, active=5):
    """States past the active ones start out known."""
    return np.diag([1.0] * active + [1e-30] * (length - active))


def sigma_options(*spread):
    return ekf.Unscented(Spread(*spread), np.zeros((42, 41)))


@pytest.mark.parametrize(("lag", "block"), [(0, 600), (4, 1), (16, 77)])
def test_equals_filterpy(lag, block):
    w, length = random_net(), max(5, lag + 1)
    theirs = textbook.FilterPyNar(w, length)
    theirs.P = prior(length)
    assert_allclose(
        run(ekf.start(w, 5, 5, lag), lag, block=block), theirs.run(Y, Q, R, lag), atol=1e-9, rtol=0
    )


@given(st.integers(1, 8), st.integers(0, 12), st.integers(0, 6), st.booleans())
def test_linear_model_gives_the_kalman_filter_in_coloured_noise(order, lag, noise_order, unscented):
    rng = np.random.default_rng(order)
    a, h = rng.normal(0, 0.3, order), np.r_[1, rng.normal(0, 0.3, noise_order)]
    state = ekf.start(np.r_[a, 0], order, 0, lag, noise_order)
    length, expected = state.length, []
    theirs = KalmanFilter(length, 1)
    theirs.F, theirs.P, theirs.Q = (
        np.eye(length, k=-1),
        prior(length, state.active),
        np.zeros((length, length)),
    )
    theirs.F[0, :order], theirs.H[0, : len(h)] = a, h
    for k in range(60):
        theirs.Q[0, 0] = Q[k]
        theirs.predict()
        theirs.update(Y[k], R[k])
        expected.append(theirs.x[lag, 0])
    ours = run(state, lag, Y[:60], h, sigma=sigma_options() if unscented else None)
    assert_allclose(ours, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("lag", "spread"), [(0, (1.0, 2.0, 0.0)), (8, (0.5, 1.0, 1.0))])
def test_ukf_equals_filterpy(lag, spread):
    w, length, expected = random_net(), max(5, lag + 1), []
    points = MerweScaledSigmaPoints(length, *spread)
    theirs = UnscentedKalmanFilter(
        length, 1, 1, lambda s: s[:1], lambda s, _: advance(w, s), points
    )
    theirs.P, theirs.Q = prior(length), 1e-13 * np.eye(length)
    for k, y in enumerate(Y):
        theirs.Q[0, 0] = Q[k]
        theirs.predict()
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)  # Else Q misses the gain.
        theirs.update(np.array([y]), R[k])
        expected.append(theirs.x[lag])
    assert_allclose(
        run(ekf.start(w, 5, 5, lag), lag, sigma=sigma_options(*spread)), expected, atol=1e-9, rtol=0
    )


def test_secant_jacobian():
    """Its quotients are so wild that rounding soon takes over, so each step is checked alone."""
    w, last = random_net(), np.zeros(5)
    state, secant, last_value = ekf.start(w, 5, 5, 0), np.zeros(6), 0.0
    for k, y in enumerate(Y):
        s, P = state.x[:5].copy(), state.P.copy()
        A, moved = np.eye(5, k=-1), s - last
        np.divide(net(w, s) - last_value, moved, out=A[0], where=np.abs(moved) > 1e-9)
        last, last_value = s, net(w, s)
        prior = A @ P @ A.T + np.diag([Q[k], 0, 0, 0, 0])
        s, P, _, _ = correct(advance(w, s), prior, np.eye(5)[0], y, R[k])
        now = slice(k, k + 1)
        ekf.run(state, Y[now], np.ones(1), Q[now], R[now], 0, np.empty(1), secant, None, None, None)
        assert_allclose(state.x[:5], s, atol=1e-9)
        assert_allclose(state.P, P, atol=1e-12 * max(1, prior.max()))


def test_joint_filter():
    w, drift, expected = random_net(), weight_filter.drift_variances(5, 5, 1e-5), []
    x, P = np.r_[np.zeros(8), w], np.diag(np.r_[np.diag(prior(8)), np.full(41, 0.01)])
    for k, y in enumerate(Y[:200]):
        A = np.eye(49)
        A[:8, :8] = np.eye(8, k=-1)
        A[0] = differences(lambda x: net(x[8:], x[:5]), x)
        P = A @ P @ A.T + np.diag(np.r_[Q[k], np.zeros(7), drift * min(1, Q[k] / 0.1)])
        x, P, _, _ = correct(np.r_[advance(x[8:], x[:8]), x[8:]], P, np.eye(49)[0], y, R[k])
        expected.append(x[7])
    state = ekf.start(w, 5, 5, 7, joint=True)
    assert_allclose(run(state, 7, Y[:200], joint=drift), expected, atol=1e-6)
    assert_allclose(state.weights, x[8:], atol=1e-6)


@pytest.mark.parametrize(
    ("rule", "pace", "noise", "unscented"),
    [
        (weight_filter.CONSTANT, 0.0, 0.0, False),
        (weight_filter.ANNEAL, 20.0, 0.5, False),
        (weight_filter.FORGETTING, 0.995, 0.0, False),
        (weight_filter.ROBBINS_MONRO, 0.05, 0.5, False),
        (weight_filter.CONSTANT, 0.0, 0.0, True),
    ],
)
def test_dual_filter(rule, pace, noise, unscented):
    w, drift, expected = random_net(), weight_filter.drift_variances(5, 5, 1e-4), []
    state = ekf.start(w, 5, 5, 4)
    s, P, Pw, Rw = np.zeros(5), np.eye(5), 0.01 * np.eye(41), np.diag(drift)
    for k, y in enumerate(Y[:150]):
        if rule == weight_filter.FORGETTING:
            Pw = Pw / pace
        else:
            Pw = Pw + Rw * (pace / (pace + k + 1) if rule == weight_filter.ANNEAL else 1)
        by_state, by_weights = (lambda s, w=w: advance(w, s)), (lambda w, s=s: net(w, s))
        if unscented:
            _, doubt, cross = textbook.sigma_moments(by_weights, w, Pw, 1, 2, 0)
            predicted, P, _ = textbook.sigma_moments(by_state, s, P, 1, 2, 0)
            doubt, cross = doubt.item(), cross[:, 0]
        else:
            c, A = differences(by_weights, w), differences(by_state, s).T
            predicted, P, doubt, cross = by_state(s), A @ P @ A.T, c @ Pw @ c, Pw @ c
        s, P, e, S = correct(predicted, P + np.diag([Q[k], 0, 0, 0, 0]), np.eye(5)[0], y, R[k])
        K = cross / (doubt + (noise or S))
        w, Pw = w + K * e, Pw - np.outer(K, cross)
        if rule == weight_filter.ROBBINS_MONRO:
            Rw = (1 - pace) * Rw + pace * e**2 * np.outer(K, K)
        expected.append(s[4])
    dual = ekf.Dual(weight_filter.start(drift), weight_filter.Drift(rule, pace), noise)
    ours = run(state, 4, Y[:150], dual=dual, sigma=sigma_options() if unscented else None)
    assert_allclose(ours, expected, atol=1e-6)
    assert_allclose(state.weights, w, atol=1e-6)
