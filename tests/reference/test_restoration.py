"""The smoothers for gaps and hum and the room filter, against their textbook forms."""

import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import convolution_matrix, solve_toeplitz
from scipy.signal import lfilter, lfiltic

from neuroekf_cli.compute import envelope
from neuroekf_cli.stages.repair.band import find_band
from neuroekf_cli.stages.repair.declick.innovation import Predictors
from neuroekf_cli.stages.repair.declip.clipping import tilted
from neuroekf_cli.stages.repair.dehum import mains
from neuroekf_cli.stages.repair.dereverb.room import RoomFilter
from neuroekf_cli.stages.repair.fill_gaps import cycles
from neuroekf_cli.stages.repair.fill_gaps.gaps import burg, predict
from neuroekf_cli.stages.repair.smoother import Smoother, fit_lags


def resonance(count, seed=0):
    return lfilter([1], [1, -1.6, 0.9], np.random.default_rng(seed).normal(size=count))


@given(st.integers(0, 10**6), st.integers(1, 70), st.floats(0.02, 1))
@settings(max_examples=40)
def test_the_envelope_solver_matches_a_dense_one(seed, order, density):
    rng = np.random.default_rng(seed)
    gaps = np.flatnonzero(rng.random(150) < density)
    columns = convolution_matrix(rng.normal(size=order + 1), 150)[:, gaps]
    matrix, b = columns.T @ columns + 0.01 * np.eye(len(gaps)), rng.normal(size=len(gaps))
    first = np.searchsorted(gaps, gaps - order)
    rows = np.concatenate([[], *(matrix[i, low : i + 1] for i, low in enumerate(first))])
    starts, x = envelope.row_starts(first), b.copy()
    envelope.factor(rows, starts, first)
    envelope.solve(rows, starts, first, x)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, b), rtol=1e-6, atol=1e-9)


def test_the_models_solve_the_yule_walker_equations():
    x = resonance(2000)
    r = np.correlate(x, x, "full")[len(x) - 1 :][:41]
    (a,), (q,) = fit_lags(r[None])
    np.testing.assert_allclose(-a[1:], solve_toeplitz(r[:-1], r[1:]), atol=1e-4)
    assert q == pytest.approx(a @ r, rel=1e-4)


@pytest.mark.parametrize("noisy", [False, True], ids=["missing", "measured"])
def test_the_smoother_is_the_least_squares_estimate(noisy):
    rng, hop, order = np.random.default_rng(1), 40, 30
    x, missing = resonance(400), rng.random(400) < 0.1
    missing[[0, -1]] = missing[200:245] = True
    smoother = Smoother(np.where(missing, 0, x), missing, hop, order)
    gaps, known, models = smoother.gaps, smoother.x.copy(), smoother.fit()
    blocks = []
    for start, a, q in zip(smoother.frames, models.a, models.q, strict=True):
        frame = smoother.taper[:, None] * np.eye(len(known))[start : start + 3 * hop]
        blocks.append(convolution_matrix(a, 3 * hop) @ frame / np.sqrt(q))
    design = np.vstack(blocks)
    design, wanted = design[:, gaps], -design @ known
    if noisy:
        r = rng.uniform(0.01, 9, len(gaps))
        y = x[missing] + rng.normal(0, np.sqrt(r))
        design, wanted = np.vstack([design, np.diag(r**-0.5)]), np.r_[wanted, y * r**-0.5]
        smoother.smooth(models, gaps, y, r)
    else:
        smoother.smooth(models, gaps)
    np.testing.assert_allclose(smoother.x[gaps], np.linalg.lstsq(design, wanted)[0], atol=1e-8)
    np.testing.assert_array_equal(smoother.samples[~missing], x[~missing])


def test_a_bridge_is_the_kalman_smoother_of_its_model():
    """statsmodels runs the covariance form, on the state of the last `order` samples."""
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    x, missing = resonance(500), np.zeros(500, bool)
    missing[220:232] = missing[234] = missing[250:253] = True
    models = Predictors(x, hop=100, order=6)
    textbook = sarimax.SARIMAX(np.where(missing, np.nan, x), order=(6, 0, 0))
    expected = textbook.smooth([*-models.a[2, 1:], 1.0]).smoothed_state[0]
    np.testing.assert_allclose(models.bridge(x, missing), expected, atol=1e-7)


def test_errors_of_prediction_in_both_directions():
    x = resonance(500)
    models, hop = Predictors(x, hop=100, order=6), slice(200, 300)
    a = models.a[2]
    np.testing.assert_allclose(models.squared_errors(x)[hop], lfilter(a, 1, x)[hop] ** 2)
    backward = lfilter(a, 1, x[::-1])[::-1]
    np.testing.assert_allclose(models.squared_errors(x, backward=True)[hop], backward[hop] ** 2)


@pytest.mark.parametrize("place", [0, 199, 200, 450, 999])
def test_refitting_only_near_a_change_gives_the_models_and_errors_of_a_new_fit(place):
    x, changed = resonance(1000), np.arange(1000) == place
    models, anew = (Predictors(each, hop=100, order=6) for each in (x, x + changed))
    before = [models.squared_errors(x, backward) for backward in (False, True)]
    models.refit(x + changed, hops := models.hops_near(changed))
    np.testing.assert_allclose(models.a, anew.a)
    for backward, known in zip((False, True), before, strict=True):
        errors = models.squared_errors(x + changed, backward, hops, known)
        np.testing.assert_allclose(errors, anew.squared_errors(x + changed, backward))


@pytest.mark.parametrize("hertz", [5000, 11000, 20000])
def test_the_band_of_a_click_is_found_and_its_empty_part_is_filled(hertz):
    x = np.random.default_rng(0).normal(0, 1e-3, 48000)
    x[20000] = 1
    assert find_band(x, 48000, faintest=0.01) is None
    x = soxr.resample(soxr.resample(x, 48000, 2 * hertz), 2 * hertz, 48000)
    band = find_band(x, 48000, faintest=0.01)
    assert band.edge * 24000 == pytest.approx(hertz, rel=0.08)
    filters = Predictors(band.tapered(x[:19200]), hop=3840, order=32, band=band).a
    assert np.ptp(20 * np.log10(np.abs(np.fft.rfft(filters[2], 256)))) < 8  # White again.


def test_burg_and_the_prediction_match_the_equations():
    x = resonance(300)
    f, b, a = x[1:], x[:-1], np.ones(1)
    for _ in range(12):
        k = -2 * f @ b / (f @ f + b @ b)
        a, errors = np.r_[a, 0] + k * np.r_[0, a[::-1]], f + k * b
        f, b = errors[1:], (b + k * f)[:-1]
    q = np.mean(errors**2)
    np.testing.assert_allclose(np.hstack(burg(x, 12)), np.r_[a, q], atol=1e-10)
    F, P, variances = np.vstack([-a[1:], np.eye(11, 12)]), np.zeros((12, 12)), []
    for _ in range(50):
        P = F @ P @ F.T + q * np.diag(np.arange(12) == 0)
        variances.append(P[0, 0])
    ahead = lfilter([1], a, np.zeros(50), zi=lfiltic([1], a, x[::-1]))[0]
    np.testing.assert_allclose(predict(x, 12, 50), [ahead, variances], atol=1e-8)


def test_cycles_follow_a_gliding_pitch():
    time = np.arange(1600) / 16000
    x = sum(np.cos(2 * np.pi * k * (150 * time + 100 * time**2)) / k for k in (1, 2, 3))
    found = cycles.carried(x[:480], x[:1119:-1], 640, 16000)
    assert np.mean((found - x[480:1120]) ** 2) < 0.02 * x.var()


def test_the_capacitor_is_a_first_order_high_pass():
    x, leak = resonance(500), 0.02
    np.testing.assert_allclose(tilted(x, leak), lfilter([1, -1], [1 + leak / 2, leak / 2 - 1], x))


def test_demodulation_and_synthesis_match_their_sums():
    rng = np.random.default_rng(0)
    knots, x = np.cumsum(rng.uniform(38, 42, 12)) - 55, rng.normal(size=400)
    a = rng.normal(size=(12, 5, 2)) @ [1, 1j]
    turns = np.interp(np.arange(400), knots, np.arange(12))
    triangles = np.maximum(0, 1 - abs(turns - np.arange(12)[:, None]))
    waves = np.exp(2j * np.pi * np.outer(turns, np.arange(1, 6)))
    z = triangles * x / np.diff(knots)[turns.astype(int)] @ waves.conj()
    np.testing.assert_allclose(mains.demodulate(x, knots, 5), z, atol=1e-10)
    hum = 2 * (triangles.T @ a * waves).real.sum(1)
    np.testing.assert_allclose(mains.synthesise(a, knots, 400), hum, atol=1e-9)


def test_the_amplitudes_are_the_least_squares_estimate():
    rng = np.random.default_rng(0)
    z, r = rng.normal(size=(80, 2, 2)) @ [1, 1j], 10 ** rng.uniform(-2, 2, (80, 2))
    q, steps = np.array([1e-3, 0.1]), np.diff(np.eye(80), axis=0)
    a, P = mains.smooth_amplitudes(z, r, q)
    for k in range(2):
        covariance = np.linalg.inv(np.diag(1 / r[:, k]) + steps.T @ steps / q[k])
        np.testing.assert_allclose(a[:, k], covariance @ (z[:, k] / r[:, k]), atol=1e-9)
        np.testing.assert_allclose(P[:, k], np.diag(covariance), rtol=1e-8)


def test_the_phase_is_the_textbook_extended_smoother():
    rng, k, q = np.random.default_rng(0), np.arange(1, 5), 1e-6
    truth, r = np.cumsum(np.cumsum(rng.normal(0, 1e-3, 900))), 10 ** rng.uniform(-3, 0, (900, 4))
    z = (
        np.exp(1j * np.outer(truth, k)) / k
        + rng.normal(size=(900, 4, 2)) @ [1, 1j] * (r / 2) ** 0.5
    )
    a, doubt = 1 / k + 0j, np.full(4, 1e-3)
    found = mains.smooth_phase(z, r, a, doubt, q)
    F, Q = np.array([[1.0, 1], [0, 1]]), np.diag([0, q])
    x, P, filtered = np.zeros(2), np.diag(mains.FIRST_VARIANCES), []
    for m in range(900):
        x, P = F @ x, F @ P @ F.T + Q
        turn, spread = np.exp(1j * k * x[0]), r[m] + doubt + abs(a * k**2 * P[0, 0]) ** 2
        slope, error = 1j * k * a * turn, z[m] - a * turn
        H = np.outer(np.r_[slope.real, slope.imag], [1, 0])
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(np.tile(spread / 2, 2)))
        x, P, gain = x + K @ np.r_[error.real, error.imag], P - K @ H @ P, doubt / (doubt + r[m])
        a, doubt = a + gain * error / turn, doubt * (1 - gain)
        filtered.append((x, P))
    smoothed = [x]
    for x, P in filtered[-2::-1]:
        smoothed.append(x + P @ F.T @ np.linalg.solve(F @ P @ F.T + Q, smoothed[-1] - F @ x))
    np.testing.assert_allclose(found, np.array(smoothed)[::-1, 0], atol=1e-7)
    assert np.std(found - truth) < 0.01 < np.ptp(truth) / 100


TAPS, DELAY, PRIOR = 5, 2, 0.1 * 0.7 ** np.arange(5)


def echoing(frames, channels, bins=3):
    """Spectra of a dry sound with variances r in an AR room, and their regressors."""
    rng = np.random.default_rng(2)
    r = 10 ** rng.uniform(-2, 1, (frames, bins))
    dry = rng.normal(size=(frames, channels, bins, 2)) @ [1, 1j] * np.sqrt(r[:, None] / 2)
    y = lfilter([1], [1, 0, -0.3j, 0.2, 0.1], dry, axis=0).astype(np.complex64)
    padded = np.pad(y, ((TAPS + DELAY, 0), (0, 0), (0, 0)))
    h = np.concatenate([padded[TAPS - k :][:frames] for k in range(TAPS)], 1).astype(complex)
    return dry, y, h, r


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("block", [1, 16, 200])
def test_a_still_room_filter_is_weighted_least_squares(channels, block):
    _, y, h, r = echoing(200, channels)
    room = RoomFilter(3, channels, PRIOR, DELAY)
    for at in range(0, 200, block):
        room.hear(y[at : at + block])
        last = room.correct(r[at : at + block])[-1]
    for b in range(3):
        weighted = h[..., b].conj().T / r[:, b]
        ridge = np.diag(1 / PRIOR.repeat(channels))
        tail = h[..., b] @ np.linalg.solve(weighted @ h[..., b] + ridge, weighted @ y[..., b])
        np.testing.assert_allclose(room.tail()[..., b], tail[at:], atol=2e-4)
        np.testing.assert_allclose(last[:, b], y[-1, :, b] - tail[-1], atol=2e-4)


def test_a_drifting_room_filter_matches_the_equations():
    _, y, h, r = echoing(160, 2, bins=1)
    room, prior, kept = RoomFilter(1, 2, PRIOR, DELAY), np.diag(PRIOR.repeat(2)), 0.97
    w, P = np.zeros((10, 2)), prior
    for t in range(160):
        room.hear(y[t : t + 1])
        room.drift(kept)
        w, P, H = kept * w, kept**2 * P + (1 - kept**2) * prior, h[t].T
        K = P @ H.conj().T / (H @ P @ H.conj().T + r[t])
        w, P = w + K @ (y[t].T - H @ w), P - K @ H @ P
        np.testing.assert_allclose(room.correct(r[t : t + 1])[0].T, y[t].T - H @ w, atol=2e-4)


def test_the_room_filter_skips_missing_frames_and_survives_any_r():
    _, y, _, r = echoing(4000, 2)
    room = RoomFilter(3, 2, PRIOR, DELAY)
    room.hear(y[:100])
    np.testing.assert_array_equal(room.correct(r[:100] * np.inf), y[:100].astype(np.complex64))
    assert not room.tail().any()
    y[np.arange(4000) % 40 > 25] = 0
    for at in range(100, 4000, 20):
        room.hear(y[at : at + 20])
        room.drift(0.99)
        assert np.abs(room.correct(np.full((20, 3), 1e-30))).max() < 3 * np.abs(y).max()


def test_the_room_filter_stays_accurate_for_an_hour_of_twin_channels():
    """Twin channels leave half of P unobserved, where single precision could go astray."""
    dry, y, _, r = echoing(225_000, 1, bins=1)
    room = RoomFilter(1, 2, PRIOR, DELAY)
    for at in range(0, len(y), 500):
        room.hear(y[at : at + 500].repeat(2, 1))
        room.drift(0.9999)
        found = room.correct(r[at : at + 500])
    assert np.mean(np.abs(found - dry[-500:]) ** 2) < 1e-3 * np.mean(np.abs(dry) ** 2)
