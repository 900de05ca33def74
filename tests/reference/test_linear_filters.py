import numpy as np
import padasip
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter

from neuroekf_cli.textbook.adaptive import drift, wiener_hopf
from neuroekf_cli.textbook.adaptive.canceller import Canceller, CancellerSettings
from neuroekf_cli.textbook.adaptive.wiener_hopf import Solver
from tests.support import white

X = lfilter([1], [1, -0.6], white(range(3000), 1))
D = lfilter([0.5, -0.3, 0.2], 1, X) + white(X, 0.1, seed=1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (CancellerSettings("lms", 8, step=0.01), padasip.filters.FilterLMS(8, mu=0.01, w="zeros")),
        (
            CancellerSettings("nlms", 8, step=0.5, epsilon=1e-3),
            padasip.filters.FilterNLMS(8, mu=0.5, w="zeros"),
        ),
        (
            CancellerSettings("rls", 8, epsilon=0.1, forgetting=0.995),
            padasip.filters.FilterRLS(8, mu=0.995, eps=0.1, w="zeros"),
        ),
    ],
)
def test_adaptive_filters_equal_padasip(ours, theirs):
    _, expected, _ = theirs.run(D, sliding_window_view(np.pad(X, (7, 0)), 8)[:, ::-1])
    canceller = Canceller(ours, None)
    assert_allclose(canceller.process(np.c_[D, X], last=True)[:, 0], expected, atol=1e-9, rtol=0)
    assert_allclose(canceller.taps, theirs.w, atol=1e-9, rtol=0)


def test_a_signal_is_read_between_its_samples():
    def tones(t):
        return np.sin(np.outer(t, [0.01, 0.7, 2, 3])).sum(1)

    positions = 2000.3 + np.arange(5000) * 1.0002
    assert_allclose(drift.read_at(tones(np.arange(10000)), positions), tones(positions), atol=1e-3)
    assert not drift.read_at(X, positions + 1e6).any()


@pytest.mark.parametrize("ppm", [-450, 0, 3])
def test_drift_is_measured_under_noise_and_only_where_there_is_an_echo(ppm):
    rng, t = np.random.default_rng(0), np.arange(40000)
    omega, phases = rng.uniform(0, 2.5, 150), rng.uniform(0, 7, (2, 150))
    x = np.cos(np.outer(t, omega) + phases[0]).sum(1)
    d = np.cos(np.outer(t * (1 + ppm * 1e-6), omega) + phases[1]).sum(1) + white(t, x.std())
    assert 1e6 * drift.measure(d, x, 8000).drift == pytest.approx(ppm, abs=0.5)
    assert drift.measure(white(t, 1), x, 8000) is None


def test_frequency_domain_kalman_filter_finds_the_path():
    canceller = Canceller(CancellerSettings(taps=100), None)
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
