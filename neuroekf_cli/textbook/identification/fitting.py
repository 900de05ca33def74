"""One fit of one structure to records at unit rms, behind an interface common to all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, flag
from neuroekf_cli.textbook.identification import direct_net, validation
from neuroekf_cli.textbook.identification.structures import NETS, ModelChoice

Record = tuple[np.ndarray, np.ndarray | None]  # y, and u (samples, inputs) if there is any.
Tick = Callable[[], object]
_PASSES = {"lm": 30, "momentum": 20, "ekf": 5, "direct": 20}


@dataclass(frozen=True)
class Fit:
    arrays: dict[str, np.ndarray]  # As a model file stores them.
    count: int  # Of free parameters.
    errors: Callable[[Record], np.ndarray]  # Those of a record's last samples.
    simulation_errors: Callable[[Record], np.ndarray] | None = None  # Needs a stable plant.
    training_error: list[float] = field(default_factory=list)
    standard_errors: Callable[[], dict[str, np.ndarray]] = dict


def memory(choice: ModelChoice, order: int) -> int:
    """No fewer samples than a fit skips at the start of each record."""
    if choice.structure == "direct":
        return 200
    orders = choice.orders(order)
    return max(orders.values()) + orders.get("nd", 0) + choice.delay * choice.needs_input


def _watched(training: Iterator[float], tick: Tick) -> Iterator[float]:
    for error in training:
        tick()
        yield error


def _linear(choice: ModelChoice, order: int, records: Sequence[Record]) -> Fit:
    from neuroekf_cli.textbook.identification import polynomial, prediction_error

    inputs = choice.input_count * choice.needs_input
    orders = polynomial.Orders(
        **choice.orders(order), delay=choice.delay * choice.needs_input, inputs=inputs
    )
    found = prediction_error.fit(orders, records)
    model = orders.polynomials(found.theta)

    def named(polynomials: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """With one input, B and F are flat."""
        every = zip("ABCDF", polynomials, strict=True)
        return {
            name: array.ravel() if inputs == 1 else array
            for name, array in every
            if f"n{name.lower()}" in choice.orders(order)
        }

    def standard_errors() -> dict[str, np.ndarray]:
        spread = prediction_error.standard_errors(found, records)
        pairs = zip(orders.polynomials(spread), orders.polynomials(0 * spread), strict=True)
        return named([whole - fixed for whole, fixed in pairs])

    stable = max(map(validation.radius, (model.A, *model.F))) <= validation.UNSTABLE
    return Fit(
        named(model),
        len(found.theta),
        partial(polynomial.errors, *found.predictor),
        partial(polynomial.simulation_errors, *found.predictor) if inputs and stable else None,
        standard_errors=standard_errors,
    )


def _linear_weights(choice: ModelChoice, order: int, records: Sequence[Record]) -> np.ndarray:
    """The linear path that makes a net the linear model that it contains."""
    linear, na = choice.linear(), choice.orders(order)["na"]
    if choice.parallel and choice.needs_input and choice.input_count == 1:
        linear = replace(linear, structure="oe", na=None, nf=na)
    arrays = _linear(linear, order, records).arrays
    driven = arrays["B"][..., choice.delay :].ravel() if choice.needs_input else np.empty(0)
    return np.r_[-arrays.get("A", arrays.get("F", np.ones(1)))[1:], driven]


def _net(choice: ModelChoice, order: int, records: Sequence[Record], tick: Tick) -> Fit:
    from neuroekf_cli.textbook.identification import nar_training
    from neuroekf_cli.textbook.nar_ekf import mlp

    orders = choice.orders(order)
    net = nar_training.Net(
        orders["na"], orders.get("nb", 0), choice.delay, choice.units, False, choice.input_count
    )
    w, data = mlp.initial(net.inputs, net.hidden, choice.seed), nar_training.segments(net, records)
    if choice.parallel:
        if choice.trainer != "momentum":  # From random weights, the recurrent error is too rough.
            list(islice(nar_training.levenberg_marquardt(w, net, data, choice.linear_path), 20))
        net = net._replace(parallel=True)

    def train(w: np.ndarray, history: list[float]) -> tuple[np.ndarray, list[float]]:
        """The best weights of any pass, and each pass's error."""
        common, best = (w, net, data, choice.linear_path), w.copy()
        if choice.trainer == "momentum":
            rates = (choice.learning_rate, choice.momentum)
            training = nar_training.backpropagation(*common, *rates, choice.seed)
        elif choice.trainer == "ekf":
            training = nar_training.kalman_training(*common)
        else:
            training = nar_training.levenberg_marquardt(*common)
        for error in _watched(islice(training, choice.passes or _PASSES[choice.trainer]), tick):
            if not error < 1e6:
                raise NeuroEKFError(
                    f"training diverged: the net's output grows. Leave out {flag('parallel')}."
                    if choice.parallel and choice.trainer == "lm"
                    else f"training diverged. Lower {flag('learning_rate')}, "
                    f"or use {flag('trainer', 'lm')}."
                )
            history.append(error)
            if error == min(history):
                best = w.copy()
        return best, history

    best, history = train(w, [])
    if choice.linear_path and choice.trainer != "momentum":  # That keeps the thesis's own start.
        w = mlp.initial(net.inputs, net.hidden, choice.seed)
        _, _, v, skip, bias = mlp.parts(w, net.inputs, net.hidden)
        v[:], skip[:], bias[:] = 0, _linear_weights(choice, order, records), 0
        if (error := nar_training.mean_square(w, net, data)) < min(history):
            best, history = train(w, [error])

    def errors(net: nar_training.Net, record: Record) -> np.ndarray:
        return nar_training.errors(best, net, nar_training.Segment.of(*record))

    return Fit(
        mlp.parts(best, net.inputs, net.hidden)._asdict(),
        len(w),
        partial(errors, net),
        partial(errors, net._replace(parallel=True)) if net.nb or net.parallel else None,
        history,
    )


def _direct(choice: ModelChoice, records: Sequence[Record], rate: int, tick: Tick) -> Fit:
    speech = [np.concatenate([y for y, _ in records])]
    if rate >= direct_net.TOP_RATE:  # The same net must serve telephone speech.
        speech.append(resample(speech[0], 2, 1))
    size, hidden = direct_net.window_size(rate), choice.hidden or direct_net.DEFAULT_HIDDEN
    W, V = direct_net.initial(size, hidden, choice.seed)
    training = direct_net.train(W, V, speech, choice.passes or _PASSES["direct"], choice.seed)

    def errors(record: Record) -> np.ndarray:
        """What is left of white noise at 0 dB."""
        noise = np.random.default_rng(choice.seed).standard_normal(len(record[0]))
        return noise - direct_net.estimate_noise(W, V, record[0] + noise)

    return Fit({"W": W, "V": V}, W.size + V.size, errors, None, list(_watched(training, tick)))


def fit(
    choice: ModelChoice, order: int, records: Sequence[Record], rate: int | None, tick: Tick
) -> Fit:
    if choice.structure == "direct":
        assert rate
        return _direct(choice, records, rate, tick)
    if choice.structure in NETS:
        return _net(choice, order, records, tick)
    return _linear(choice, order, records)
