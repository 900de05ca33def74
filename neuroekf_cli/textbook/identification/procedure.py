"""From signals to a validated model: scale, choose the order, fit, and judge the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from neuroekf_cli.dsp.resample import resample
from neuroekf_cli.errors import NeuroEKFError, SettingError, flag, warn
from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.textbook.identification import (
    direct_net,
    fitting,
    operating_point,
    scores,
    units,
    validation,
)
from neuroekf_cli.textbook.identification.fitting import Fit, Record, Tick
from neuroekf_cli.textbook.identification.structures import NETS, ModelChoice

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


def _usable(choice: ModelChoice, order: int, records: Sequence[Record]) -> list[Record]:
    """The records long enough to count, or none if they do not suffice for this order."""
    skipped = fitting.memory(choice, order)
    kept = [record for record in records if len(record[0]) > 2 * skipped + 4]
    return kept if sum(len(y) - skipped for y, _ in kept) >= _needed(choice, order) else []


def _needed(choice: ModelChoice, order: int) -> int:
    if choice.structure == "direct":
        return 4000
    inputs = choice.regressors(order)
    return _SAMPLES_PER_COEFFICIENT * inputs + 2 * choice.units * (inputs + 2) * (
        choice.structure in NETS
    )


def _choose_order(
    choice: ModelChoice, records: Sequence[Record], rate: int | None, tick: Tick
) -> tuple[int, dict[str, float] | None]:
    possible = [order for order in choice.candidates if _usable(choice, order, records)]
    if not possible:
        order, count = choice.candidates[0], sum(len(y) for y, _ in records)
        least = _needed(choice, order) + 2 * fitting.memory(choice, order) + 5
        raise NeuroEKFError(
            f"{count} samples are too few for this {choice.structure} model, which wants "
            f"about {least}. Lower the order, or bring more data."
        )
    if choice.order != "auto" or choice.structure == "direct":
        return possible[0], None
    records, skipped = (
        _usable(choice, possible[-1], records),
        fitting.memory(choice, possible[-1]),
    )
    values = {}
    for order in possible:  # All are judged on the same samples.
        fit = fitting.fit(choice, order, records, rate, tick)
        e = np.concatenate([fit.errors(r)[skipped - len(r[0]) :] for r in records])
        price = 2 if choice.criterion == "aic" else np.log(len(e))
        values[order] = float(len(e) * np.log(np.mean(e**2) + 1e-24) + price * fit.count)
    return min(values, key=values.__getitem__), {str(order): v for order, v in values.items()}


def _held_out(
    choice: ModelChoice, order: int, records: Sequence[Record], rate: int | None, tick: Tick
) -> dict[str, float | None]:
    """A second model, fitted to the start of each record, is scored on the rest."""
    records = [(y, u) for y, u in records if HELD_OUT_SHARE * len(y) >= 1]
    held = [int(HELD_OUT_SHARE * len(y)) for y, _ in records]
    starts = _usable(
        choice, order, [_part(r, slice(-n)) for r, n in zip(records, held, strict=True)]
    )
    if not starts:
        return dict(scores.NONE)
    return scores.of(fitting.fit(choice, order, starts, rate, tick), records, held)


def _is_stable(arrays: dict[str, np.ndarray]) -> bool:
    """Warns of a model that is not, or barely."""
    sizes = {n: max(map(validation.radius, np.atleast_2d(arrays[n]))) for n in "AFD" if n in arrays}
    name = max(sizes, key=lambda name: round(sizes[name], 6))
    cause = f"{name} has a root of size {sizes[name]:.4f}"
    if sizes[name] > validation.UNSTABLE:
        effect = "simulate or filter" if name != "D" else "describe a steady disturbance"
        warn(f"the model is unstable: {cause}. It predicts one step ahead, but cannot {effect}.")
    elif sizes[name] > 0.9999:
        warn(f"{cause}, so the model is barely stable, if at all.")
    return sizes[name] <= validation.UNSTABLE


def _check_simulable(choice: ModelChoice, order: int, records: Sequence[Record]) -> None:
    """`oe` and a parallel net predict by simulating, which an unstable plant does not allow."""
    orders = choice.orders(order)
    arx = ModelChoice(
        "arx" if choice.needs_input else "ar",
        na=orders.get("na", orders.get("nf")),
        nb=orders.get("nb"),
        delay=choice.delay,
        input_count=choice.input_count,
    )
    size = validation.radius(fitting.fit(arx, order, records, None, lambda: None).arrays["A"])
    if size <= validation.UNSTABLE:
        return
    cause = f"the plant looks unstable ({arx.structure} finds a root of size {size:.4f})"
    if choice.parallel:
        raise NeuroEKFError(f"{cause}, so it cannot be simulated. Leave out {flag('parallel')}.")
    warn(f"{cause}, and oe can only describe a stable one. Use arx or armax.")


def _judged(fit: Fit, records: Sequence[Record], scale: float) -> tuple[dict[str, Any], float]:
    """That part of the report, and the residual's share of the signal's power."""
    errors = [fit.errors(record) for record in records]
    e = np.concatenate(errors)
    if not np.isfinite(e @ e):
        raise NeuroEKFError(
            f"the fit is unstable: its output diverges. Leave out {flag('parallel')}."
        )
    pairs = zip(records, errors, strict=True)
    inputs = [u[len(u) - len(part) :] for (_, u), part in pairs if u is not None]
    u, share = np.concatenate(inputs)[:_MOST_SAMPLES] if inputs else None, float(np.mean(e**2))
    return {
        "residual_variance": share * scale**2,
        **scores.of(fit, records),
        "tests": validation.residual_tests(e[:_MOST_SAMPLES], u),
    }, share


def _removes_mean(choice: ModelChoice, records: Sequence[Record], rate: int | None) -> bool:
    """A net has a bias for a small offset, and `enhance` applies a model of audio without one."""
    if choice.remove_mean is not None:
        return bool(choice.remove_mean)
    if rate or choice.structure in NETS:
        return operating_point.is_far_from_zero(records)
    return operating_point.fits_better_centred(records, choice.delay * choice.needs_input)


def check_length(y: np.ndarray, u: np.ndarray | None) -> None:
    if u is not None and len(u) != len(y):
        raise NeuroEKFError(f"the input has {len(u)} samples. It needs {len(y)}, like the output.")


def identify(
    choice: ModelChoice,
    records: Sequence[Record],
    rate: int | None,
    input_names: Sequence[str] = (),
    tick: Tick = lambda: None,
) -> Identified:
    structure, has_input = choice.structure, bool(input_names)
    if choice.needs_input and not has_input:
        raise SettingError(
            f"{structure} needs an input signal. Give {flag('input')}, or use ar, arma or nar."
        )
    if has_input and not choice.needs_input:
        raise SettingError(
            f"{structure} takes no input. Leave out {flag('input')}, or use arx or narx."
        )
    choice = replace(choice, input_count=len(input_names) or 1)
    for y, u in records:
        check_length(y, u)
    if structure == "direct":
        if rate is None:
            raise SettingError("direct is trained on speech. Give it audio, not a number series.")
        own_rate = min(rate, direct_net.TOP_RATE)
        records, rate = [(resample(y, rate, own_rate), None) for y, _ in records], own_rate
    most = _MOST_DIRECT_SAMPLES if structure == "direct" else _MOST_SAMPLES
    records = _thinned(records, most)
    remove_mean = _removes_mean(choice, records, rate)
    records, unit = units.normalise(records, input_names, remove_mean)
    order, criteria = _choose_order(choice, records, rate, tick)
    records = _usable(choice, order, records)
    if structure == "oe" or choice.parallel:
        _check_simulable(choice, order, records)
    fit = fitting.fit(choice, order, records, rate, tick)
    judged, share = _judged(fit, records, unit.output.scale)

    arrays, orders = unit.restore(fit.arrays), choice.orders(order)
    if choice.needs_input:
        orders["delay"] = choice.delay
    spread = unit.restore(fit.standard_errors())
    report: dict[str, Any] = {
        "structure": structure,
        "rate": rate,
        "samples": sum(len(y) for y, _ in records),
        "orders": orders,
        "mean_removed": remove_mean,
        "criterion": criteria and {"name": choice.criterion, "values": criteria},
        "parameter_count": fit.count,
        "parameters": None if structure == "direct" else {k: v.tolist() for k, v in arrays.items()},
        "standard_errors": {k: v.tolist() for k, v in spread.items()} or None,
        "input_names": list(input_names),
        "stable": _is_stable(arrays) if spread else None,
        "fit_horizon": None
        if structure == "direct"
        else "simulated"
        if choice.parallel
        else "one step",
        **judged,
        "linear_prediction_gain_db": None,
        "held_out": _held_out(choice, order, records, rate, tick),
        "training_error": fit.training_error,
    }
    if structure in NETS:
        linear = fitting.fit(choice.linear(), order, records, rate, tick)
        report["linear_prediction_gain_db"] = scores.of(linear, records)["prediction_gain_db"]
    header = {"structure": structure, "rate": rate, "share": min(share, 1e6), **orders}
    residual = fit.errors(records[0]) * unit.output.scale
    target = records[0][0][-len(residual) :] * unit.output.scale
    return Identified(ModelFile(header | unit.header(), arrays), report, target, residual)
