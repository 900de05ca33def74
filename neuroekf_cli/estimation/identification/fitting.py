"""One fit of one structure to records at unit rms, behind an interface common to all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError
from neuroekf_cli.estimation.identification import direct_net
from neuroekf_cli.estimation.identification.structures import NETS, Request

Record = tuple[np.ndarray, np.ndarray | None]
Tick = Callable[[], object]
_PASSES = {"lm": 30, "momentum": 20, "ekf": 5, "direct": 20}


@dataclass(frozen=True)
class Fit:
    arrays: dict[str, np.ndarray]  # As a model file stores them.
    count: int  # Of free parameters.
    errors: Callable[[Record], np.ndarray]  # Those of a record's last samples.
    training_error: list[float] = field(default_factory=list)
    standard_errors: Callable[[], dict[str, np.ndarray]] = dict


def memory(request: Request, order: int) -> int:
    """No fewer samples than a fit skips at the start of each record."""
    if request.structure == "direct":
        return 200
    orders = request.orders(order)
    return max(orders.values()) + orders.get("nd", 0) + request.delay * request.needs_input


def _watched(training: Iterator[float], tick: Tick) -> Iterator[float]:
    for error in training:
        tick()
        yield error


def _linear(request: Request, order: int, records: Sequence[Record]) -> Fit:
    from neuroekf_cli.estimation.identification import polynomial

    orders = polynomial.Orders(**request.orders(order), delay=request.delay * request.needs_input)
    theta = polynomial.fit(orders, records)

    def named(polynomials: list[np.ndarray]) -> dict[str, np.ndarray]:
        every = dict(zip("ABCDF", polynomials, strict=True))
        return {key[1].upper(): every[key[1].upper()] for key in request.orders(order)}

    def standard_errors() -> dict[str, np.ndarray]:
        spread = polynomial.standard_errors(theta, orders, records)
        pairs = zip(orders.polynomials(spread), orders.polynomials(0 * spread), strict=True)
        return named([whole - fixed for whole, fixed in pairs])

    arrays = named(orders.polynomials(theta))
    return Fit(
        arrays, len(theta), lambda r: polynomial.errors(theta, orders, r), [], standard_errors
    )


def _net(request: Request, order: int, records: Sequence[Record], tick: Tick) -> Fit:
    from neuroekf_cli.estimation.identification import nar_training
    from neuroekf_cli.estimation.nonlinear import mlp

    orders = request.orders(order)
    net = nar_training.Net(orders["na"], orders.get("nb", 0), request.delay, request.units)
    w, data = mlp.initial(net.inputs, net.hidden, request.seed), nar_training.segments(net, records)
    if request.parallel:
        if request.trainer != "momentum":  # From random weights, the recurrent error is too rough.
            list(islice(nar_training.levenberg_marquardt(w, net, data, request.linear_path), 20))
        net = net._replace(parallel=True)
    common = (w, net, data, request.linear_path)
    if request.trainer == "momentum":
        rates = (request.learning_rate, request.momentum)
        training = nar_training.backpropagation(*common, *rates, request.seed)
    elif request.trainer == "ekf":
        training = nar_training.kalman_training(*common)
    else:
        training = nar_training.levenberg_marquardt(*common)
    history, best = [], w.copy()
    for error in _watched(islice(training, request.passes or _PASSES[request.trainer]), tick):
        if not error < 1e6:
            raise NeuroEKFError("training diverged. Lower --learning-rate, or use --trainer lm.")
        history.append(error)
        if error == min(history):
            best = w.copy()

    def errors(record: Record) -> np.ndarray:
        y, u = (np.ascontiguousarray(record[0] if v is None else v) for v in record)
        return nar_training.errors(best, net, nar_training.Segment(y, u))

    return Fit(mlp.parts(best, net.inputs, net.hidden)._asdict(), len(w), errors, history)


def _direct(request: Request, records: Sequence[Record], rate: int, tick: Tick) -> Fit:
    speech = [np.concatenate([y for y, _ in records])]
    if rate >= direct_net.TOP_RATE:  # The same net must serve telephone speech.
        speech.append(resample(speech[0], 2, 1))
    size, hidden = direct_net.window_size(rate), request.hidden or direct_net.DEFAULT_HIDDEN
    W, V = direct_net.initial(size, hidden, request.seed)
    training = direct_net.train(W, V, speech, request.passes or _PASSES["direct"], request.seed)

    def errors(record: Record) -> np.ndarray:
        """What is left of white noise at 0 dB."""
        noise = np.random.default_rng(request.seed).standard_normal(len(record[0]))
        return noise - direct_net.estimate_noise(W, V, record[0] + noise)

    return Fit({"W": W, "V": V}, W.size + V.size, errors, list(_watched(training, tick)))


def fit(
    request: Request, order: int, records: Sequence[Record], rate: int | None, tick: Tick
) -> Fit:
    if request.structure == "direct":
        assert rate
        return _direct(request, records, rate, tick)
    if request.structure in NETS:
        return _net(request, order, records, tick)
    return _linear(request, order, records)
