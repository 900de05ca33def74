from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

from neuroekf_cli import identify
from neuroekf_cli.textbook.identification import nar_training, polynomial, validation
from neuroekf_cli.textbook.identification.nar_training import Net, Segment
from neuroekf_cli.textbook.identification.structures import NETS, POLYNOMIALS
from neuroekf_cli.textbook.nar_ekf import mlp
from tests.reference.textbook import differences, net, random_net
from tests.support import sample, white

SYSTEM = {
    "A": [1, -1.2, 0.5],
    "B": [0, 0, 1, 0.5],
    "C": [1, 0.6, 0.2],
    "D": [1, -0.4, 0.45],
    "F": [1, -1.4, 0.65],
}
LINEAR = [name for name, letters in POLYNOMIALS.items() if letters and name not in NETS]


def simulate(structure, size=4000, seed=0):
    part = {
        key: value if key.lower() in POLYNOMIALS[structure] else [1]
        for key, value in SYSTEM.items()
    }
    e, u = white(np.empty((2, size)), 1, seed)
    u = 3 * lfilter([1], [1, -0.5], u) if "b" in POLYNOMIALS[structure] else None
    driven = 0 if u is None else lfilter(part["B"], part["F"], u)
    return lfilter([1], part["A"], driven + lfilter(part["C"], part["D"], e)), u


@pytest.mark.parametrize("structure", LINEAR)
def test_each_structure_recovers_its_own_kind_of_system(structure):
    misses = []
    for seed in range(12):
        y, u = simulate(structure, seed=seed)
        report = identify(y, input=u, structure=structure, order=2, delay=2).report
        for name, found in report["parameters"].items():
            misses += list(
                (np.array(found) - SYSTEM[name])[-2:] / report["standard_errors"][name][-2:]
            )
    assert np.mean(np.abs(misses) < 3) > 0.97
    assert 0.65 < np.std(misses) < 1.35  # Nor are the standard errors too generous.


def test_ar_and_arma_agree_with_statsmodels():
    y, _ = simulate("arma")
    ours, theirs = identify(y, structure="ar", order=4).report, AutoReg(y, 4, trend="n").fit()
    assert_allclose(ours["parameters"]["A"][1:], -theirs.params, atol=1e-9)
    assert_allclose(ours["standard_errors"]["A"][1:], theirs.bse, rtol=1e-2)
    ours, theirs = (
        identify(y, structure="arma", order=2).report,
        ARIMA(y, order=(2, 0, 2), trend="n").fit(),
    )
    assert_allclose(ours["parameters"]["A"][1:], -theirs.arparams, atol=3e-3)
    assert_allclose(ours["parameters"]["C"][1:], theirs.maparams, atol=3e-3)


def test_polynomial_slopes():
    orders, theta = polynomial.Orders(2, 2, 1, 2, 1, delay=1, inputs=2), white(range(11), 0.3)
    record = simulate("bj", 5000)[0], white(np.empty((5000, 2)), 1, seed=1)
    expected = differences(lambda at: polynomial.errors(at, orders, record), theta, 1e-6)
    *slopes, e = np.hstack(list(polynomial.slopes(theta, orders, record)))
    assert_allclose(slopes, expected, atol=1e-5)
    assert_allclose(e, polynomial.errors(theta, orders, record))


@pytest.mark.parametrize("structure", [name for name in LINEAR if "b" in POLYNOMIALS[name]])
def test_each_structure_takes_several_inputs(structure):
    y, u = simulate(structure)
    other, letters = 100 * white(u, 1, seed=5), POLYNOMIALS[structure]
    poles = [1, 0.3, 0.4] if "f" in letters else SYSTEM["A"]
    y += lfilter([0, 0, -0.02, 0.01], poles, other)
    report = identify(y, input=np.c_[u, other], structure=structure, order=2, delay=2).report
    assert_allclose(report["parameters"]["B"][0], SYSTEM["B"], atol=0.05)
    assert_allclose(report["parameters"]["B"][1], [0, 0, -0.02, 0.01], atol=0.001)
    if "f" in letters:
        assert_allclose(report["parameters"]["F"], [SYSTEM["F"], poles], atol=0.05)
    assert report["tests"]["independence"]["statistic"] < 1.3 * 55.8  # χ² of 40 lags, at 0.95.


def test_a_net_takes_several_inputs():
    u = white(np.empty((2000, 2)), 1)
    y = lfilter([0, 1], [1, -0.5], np.tanh(2 * u[:, 0]) - np.tanh(u[:, 1])) + white(
        u[:, 0], 0.01, 1
    )
    report = identify(y, input=u, structure="narx", order=1).report
    assert min(report["fit_percent"], report["simulated_fit_percent"]) > 98


CONTAINS = {
    "arma": ["ar"],
    "nar": ["ar"],
    "narx": ["arx"],
    "armax": ["arx", "oe"],
    "ararx": ["arx"],
    "ararmax": ["armax", "ararx"],
    "bj": ["armax", "oe"],
}


@pytest.mark.filterwarnings("ignore::neuroekf_cli.NeuroEKFWarning")
@pytest.mark.parametrize("plant", ["arx", "oe", "resonant", "unstable"])
def test_a_richer_structure_never_fits_worse(plant):
    y, u = simulate(plant if plant in LINEAR else "arx", 700)
    if plant == "resonant":  # Already ringing when the record starts, and almost free of noise.
        A = np.poly([0.998 * np.exp(s * w * 1j) for w in (0.1, 0.35) for s in (1, -1)]).real
        y, u = (lfilter([0, 1], A, u) + white(u, 1e-2, 3))[200:], u[200:]
    if plant == "unstable":
        y = lfilter([0, 0.5], [1, -0.5], u) + white(u, 0.05, 3)
        u = u - 1.2 * y
    gains = {
        name: identify(
            y, input=u if "b" in POLYNOMIALS[name] else None, structure=name, order=4, passes=2
        ).report["prediction_gain_db"]
        for name in (*LINEAR, *NETS)
    }
    for richer, simpler in CONTAINS.items():
        assert gains[richer] >= max(gains[name] for name in simpler) - 1e-9, richer


@pytest.mark.parametrize("structure", ["arx", "armax", "bj"])
def test_the_simulated_fit_is_that_of_the_plant_alone(structure):
    y, u = simulate(structure)
    report = identify(y, input=u, structure=structure, order=2, delay=2).report
    found = report["parameters"]
    e = y - lfilter(found["B"], found.get("A") or found["F"], u)
    assert report["simulated_fit_percent"] == pytest.approx(100 * (1 - e.std() / y.std()), abs=0.1)
    assert report["simulated_fit_percent"] < report["fit_percent"]


def test_the_search_does_not_grow_with_the_samples(monkeypatch):
    """Counts samples, not seconds: an order too high leaves a ridge to crawl along."""
    seen, slopes, counts = [], polynomial.slopes, []
    monkeypatch.setattr(polynomial, "slopes", lambda *a: seen.append(len(a[2][0])) or slopes(*a))
    for size in (12_000, 60_000):
        seen.clear()
        found = identify(simulate("arma", size)[0], structure="arma", order=4).report
        assert found["tests"]["whiteness"]["statistic"] < 31.4
        counts.append(sum(seen))
    assert counts[1] < 5 * counts[0]


@pytest.mark.parametrize(
    ("structure", "criterion"), [("ar", "bic"), ("arx", "aic"), ("oe", "bic"), ("nar", "bic")]
)
def test_order_selection(structure, criterion):
    y, u = simulate(structure)
    report = identify(
        y, input=u, structure=structure, order="auto", criterion=criterion, delay=2
    ).report
    assert set(report["orders"].values()) == {2}


def test_each_residual_test_rejects_a_twentieth_of_white_residuals():
    rng = np.random.default_rng(0)
    trials = [
        validation.residual_tests(
            rng.normal(size=600), lfilter([1], [1, -0.9], rng.normal(size=600))
        )
        for _ in range(1500)
    ]
    for name in ("whiteness", "sign_changes", "independence"):
        assert 0.03 < np.mean([not trial[name]["passed"] for trial in trials]) < 0.07


def test_a_model_of_too_low_an_order_is_rejected():
    reports = [
        identify(simulate("ar", 600, seed)[0], structure="ar", order=1).report for seed in range(50)
    ]
    assert np.mean([report["tests"]["whiteness"]["passed"] for report in reports]) <= 0.02
    y, u = simulate("arx")
    assert not identify(y, input=u, structure="arx", na=2, nb=1, delay=2).report["tests"][
        "independence"
    ]["passed"]


@pytest.mark.parametrize("parallel", [False, True])
def test_net_errors_and_their_jacobian(parallel):
    shape, w, data = Net(3, 2, 1, 5, parallel), random_net(), Segment(*white(np.empty((2, 40)), 1))

    def outputs(w):
        fed, predicted = data.y.copy(), []
        for k in range(3, 40):
            predicted.append(net(w, np.r_[fed[k - 3 : k][::-1], data.u[k - 2 : k][::-1]]))
            fed[k] = predicted[-1] if parallel else fed[k]
        return np.array(predicted)

    J = np.empty((37, len(w)))
    assert_allclose(nar_training.errors(w, shape, data, J), data.y[3:] - outputs(w), atol=1e-12)
    assert_allclose(J, differences(outputs, w, 1e-6).T, atol=1e-5)


def test_momentum_rule():
    y, w = white(range(60), 1), np.empty(41)
    list(
        islice(nar_training.backpropagation(w, Net(5), [Segment(y, y)], True, 0.05, 0.3, seed=1), 1)
    )
    own, change, small = np.random.default_rng(1).standard_normal(41), 0, y / 10
    own[-6:] = 0, 0, 0, 0, 0, 0.1
    for k in range(5, 60):
        x = small[k - 5 : k][::-1]
        change = 0.3 * change - 0.7 * 0.05 * differences(
            lambda w, x=x, k=k: (small[k] - net(w, x)) ** 2 / 2, own, 1e-6
        )
        own = own + change
    assert net(w, y[:5]) == pytest.approx(10 * net(own, small[:5]), abs=1e-6)


@pytest.mark.parametrize(
    ("trainer", "parallel"),
    [("lm", False), ("lm", True), ("ekf", False), ("ekf", True), ("momentum", False)],
)
def test_narx_beats_arx_on_a_nonlinear_plant(trainer, parallel):
    u = white(range(3000), 1)
    y = lfilter([0, 1], [1, -0.5], np.tanh(3 * u)) + white(u, 0.01, seed=1)
    patience = {"passes": 1000, "learning_rate": 0.3} if trainer == "momentum" else {}
    report = identify(
        y, input=u, structure="narx", order=1, trainer=trainer, parallel=parallel, **patience
    ).report
    assert report["held_out"]["prediction_gain_db"] > report["linear_prediction_gain_db"] + 2


def test_without_a_linear_path_it_stays_zero():
    report = identify(sample("clean", 8000), 8000, linear_path=False).report
    assert report["parameters"]["skip"] == [0] * 5
    assert report["parameter_count"] == mlp.size(5, 5)
    assert report["prediction_gain_db"] > 5
