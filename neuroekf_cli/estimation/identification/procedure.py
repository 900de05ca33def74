"""From signals to a validated model: scale, choose the order, fit, and judge the fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, SettingError, warn
from neuroekf_cli.estimation.identification import direct_net, fitting, validation
from neuroekf_cli.estimation.identification.fitting import Fit, Record, Tick
from neuroekf_cli.estimation.identification.structures import NETS, Request
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.scoring.metrics import decibels

HELD_OUT_SHARE = 0.2
_MOST_SAMPLES, _MOST_DIRECT_SAMPLES, _PIECE = 1_000_000, 30_000_000, 32768
_SAMPLES_PER_COEFFICIENT = 5


class Identified(NamedTuple):
    model: ModelFile
    report: dict[str, Any]
    target: np.ndarray  # The first record, and its residual, in the signal's own unit.
    residual: np.ndarray


def _part(record: Record, span: slice) -> Record:
    y, u = record
    return y[span], None if u is None else u[span]


def _thinned(records: Sequence[Record], most: int) -> list[Record]:
    """Of very long signals, evenly spread pieces."""
    if sum(len(y) for y, _ in records) <= most:
        return list(records)
    pieces = [
        _part(r, slice(at, at + _PIECE)) for r in records for at in range(0, len(r[0]), _PIECE)
    ]
    return pieces[:: -(-sum(len(y) for y, _ in pieces) // most)]


def _usable(request: Request, order: int, records: Sequence[Record]) -> list[Record]:
    """The records long enough to count, or none if they do not suffice for this order."""
    skipped = fitting.memory(request, order)
    kept = [record for record in records if len(record[0]) > 2 * skipped + 4]
    return kept if sum(len(y) - skipped for y, _ in kept) >= _needed(request, order) else []


def _needed(request: Request, order: int) -> int:
    if request.structure == "direct":
        return 4000
    inputs = sum(request.orders(order).values())
    return _SAMPLES_PER_COEFFICIENT * inputs + 2 * request.units * (inputs + 2) * (
        request.structure in NETS
    )


def _normalised(
    request: Request, records: Sequence[Record]
) -> tuple[list[Record], dict[str, float]]:
    units: dict[str, float] = {}
    columns: list[Sequence[Any]] = []
    for index, (prefix, name) in enumerate((("", "signal"), ("input_", "input"))):
        signals: list[Any] = [record[index] for record in records]
        if signals[0] is not None:
            whole = np.concatenate(signals)
            if not np.ptp(whole):
                raise NeuroEKFError(
                    f"the {name} is constant, so it shows no dynamics. Use one that varies."
                )
            offset = float(whole.mean()) if request.remove_mean else 0.0
            if abs(whole.mean() - offset) > 2 * whole.std():
                warn(f"the {name} sits far from zero. For an operating point, add --remove-mean.")
            peak = float(np.abs(whole - offset).max())
            scale = peak * float(np.sqrt(np.mean(((whole - offset) / peak) ** 2)))
            units |= {f"{prefix}offset": offset, f"{prefix}scale": scale}
            signals = [(signal - offset) / scale for signal in signals]
        columns.append(signals)
    return list(zip(*columns, strict=True)), units


def _choose_order(
    request: Request, records: Sequence[Record], rate: int | None, tick: Tick
) -> tuple[int, dict[str, float] | None]:
    possible = [order for order in request.candidates if _usable(request, order, records)]
    if not possible:
        order, count = request.candidates[0], sum(len(y) for y, _ in records)
        least = _needed(request, order) + 2 * fitting.memory(request, order) + 5
        raise NeuroEKFError(
            f"{count} samples are too few for this {request.structure} model, which wants "
            f"about {least}. Lower the order, or bring more data."
        )
    if request.order != "auto" or request.structure == "direct":
        return possible[0], None
    records, skipped = (
        _usable(request, possible[-1], records),
        fitting.memory(request, possible[-1]),
    )
    scores = {}
    for order in possible:  # All are judged on the same samples.
        fit = fitting.fit(request, order, records, rate, tick)
        e = np.concatenate([fit.errors(r)[skipped - len(r[0]) :] for r in records])
        price = 2 if request.criterion == "aic" else np.log(len(e))
        scores[order] = float(len(e) * np.log(np.mean(e**2) + 1e-24) + price * fit.count)
    return min(scores, key=scores.__getitem__), {str(order): s for order, s in scores.items()}


def _scores(errors: Sequence[np.ndarray], records: Sequence[Record]) -> dict[str, float | None]:
    """`fit_percent` is 100·(1 − ‖e‖/‖y − ȳ‖), as in MATLAB."""
    e = np.concatenate(errors)
    y = np.concatenate(
        [y[len(y) - len(part) :] for part, (y, _) in zip(errors, records, strict=True)]
    )
    spread, error = float(y.var()), float(np.mean(e**2))
    if not (spread > 0 and np.isfinite(error)):
        return {"fit_percent": None, "prediction_gain_db": None}
    return {
        "fit_percent": 100 * (1 - (error / spread) ** 0.5),
        "prediction_gain_db": decibels(spread, error),
    }


def _held_out(
    request: Request, order: int, records: Sequence[Record], rate: int | None, tick: Tick
) -> dict[str, float | None]:
    """A second model, fitted to the start of each record, is scored on the rest."""
    records = [(y, u) for y, u in records if HELD_OUT_SHARE * len(y) >= 1]
    held = [int(HELD_OUT_SHARE * len(y)) for y, _ in records]
    starts = _usable(
        request, order, [_part(r, slice(-n)) for r, n in zip(records, held, strict=True)]
    )
    if not starts:
        return {"fit_percent": None, "prediction_gain_db": None}
    fit = fitting.fit(request, order, starts, rate, tick)
    return _scores([fit.errors(r)[-n:] for r, n in zip(records, held, strict=True)], records)


def _check_stable(arrays: dict[str, np.ndarray]) -> None:
    for name in set("AFD") & set(arrays):
        radius = float(np.abs(np.roots(arrays[name])).max(initial=0))
        if radius > 1.0005:
            raise NeuroEKFError(
                f"the fit is unstable: {name} has a root of size {radius:.4f}. "
                "Remove a trend (difference the series), or try another order."
            )
        if radius > 0.9999:
            warn(
                f"{name} has a root of size {radius:.4f}, so the model is barely stable, if at all."
            )


def _in_own_units(arrays: dict[str, np.ndarray], units: dict[str, float]) -> dict[str, np.ndarray]:
    """Of the linear polynomials, only B depends on scale."""
    return {
        k: v * units["scale"] / units["input_scale"] if k == "B" else v for k, v in arrays.items()
    }


def _judged(fit: Fit, records: Sequence[Record], scale: float) -> dict[str, Any]:
    errors = [fit.errors(record) for record in records]
    e, u = np.concatenate(errors), None
    if not np.isfinite(e @ e):
        raise NeuroEKFError("the fit is unstable: its output diverges. Leave out --parallel.")
    if records[0][1] is not None:
        inputs: list[Any] = [record[1] for record in records]
        u = np.concatenate(
            [v[len(v) - len(part) :] for v, part in zip(inputs, errors, strict=True)]
        )
    return {
        "residual_variance": float(np.mean(e**2)) * scale**2,
        **_scores(errors, records),
        "tests": validation.residual_tests(
            e[:_MOST_SAMPLES], None if u is None else u[:_MOST_SAMPLES]
        ),
    }


def identify(
    request: Request, records: Sequence[Record], rate: int | None, tick: Tick = lambda: None
) -> Identified:
    structure, has_input = request.structure, records[0][1] is not None
    if request.needs_input and not has_input:
        raise SettingError(
            f"{structure} needs an input signal. Give --input, or use ar, arma or nar."
        )
    if has_input and not request.needs_input:
        raise SettingError(f"{structure} takes no input. Leave out --input, or use arx or narx.")
    for y, u in records:
        if u is not None and len(u) != len(y):
            raise NeuroEKFError(
                f"the input has {len(u)} samples. It needs {len(y)}, like the output."
            )
    if structure == "direct":
        if rate is None:
            raise SettingError("direct is trained on speech. Give it audio, not a number series.")
        own_rate = min(rate, direct_net.TOP_RATE)
        records, rate = [(resample(y, rate, own_rate), None) for y, _ in records], own_rate
    most = _MOST_DIRECT_SAMPLES if structure == "direct" else _MOST_SAMPLES
    records, units = _normalised(request, _thinned(records, most))
    order, criteria = _choose_order(request, records, rate, tick)
    records = _usable(request, order, records)
    fit = fitting.fit(request, order, records, rate, tick)
    _check_stable(fit.arrays)

    arrays, orders = _in_own_units(fit.arrays, units), request.orders(order)
    if request.needs_input:
        orders["delay"] = request.delay
    spread = _in_own_units(fit.standard_errors(), units)
    report: dict[str, Any] = {
        "structure": structure,
        "rate": rate,
        "samples": sum(len(y) for y, _ in records),
        "orders": orders,
        "criterion": criteria and {"name": request.criterion, "values": criteria},
        "parameter_count": fit.count,
        "parameters": None if structure == "direct" else {k: v.tolist() for k, v in arrays.items()},
        "standard_errors": {k: v.tolist() for k, v in spread.items()} or None,
        **_judged(fit, records, units["scale"]),
        "linear_prediction_gain_db": None,
        "held_out": _held_out(request, order, records, rate, tick),
        "training_error": fit.training_error,
    }
    if structure in NETS:
        linear = fitting.fit(request.linear(), order, records, rate, tick)
        gains = _scores([linear.errors(record) for record in records], records)
        report["linear_prediction_gain_db"] = gains["prediction_gain_db"]
    share = report["residual_variance"] / units["scale"] ** 2
    header = {"structure": structure, "rate": rate, "share": min(share, 1e6), **units, **orders}
    residual = fit.errors(records[0]) * units["scale"]
    target = records[0][0][-len(residual) :] * units["scale"]
    return Identified(ModelFile(header, arrays), report, target, residual)
