"""`nar-ekf`, `ukf`, `joint-ekf`, `dual-ekf`, `dual-ukf` and `ar-kalman`.

They share one filter, and differ in where its model comes from and how it is linearised.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.linear_prediction import fit_all_pole
from neuroekf_cli.errors import SettingError, warn
from neuroekf_cli.stages.denoise.surroundings import Surroundings, local_power
from neuroekf_cli.stages.denoise.time_domain import TimeDomainDenoiser
from neuroekf_cli.stages.protocol import Blueprint, Denoising
from neuroekf_cli.stages.settings import (
    Adapting,
    Dual,
    Joint,
    Kalman,
    Linear,
    Linearised,
    Neural,
    Unscented,
)
from neuroekf_cli.textbook.identification import nar_training
from neuroekf_cli.textbook.nar_ekf import ekf, mlp, predictor, weight_filter
from neuroekf_cli.textbook.nar_ekf.predictor import Predictor
from neuroekf_cli.textbook.nar_ekf.unscented import Spread

BLIND_SHARE = 0.2
_REFERENCE_RATE = 8000  # Settings given for one sample are for this rate, and scale with it.
_LEARNING_STEPS, _LEARNING_SECONDS, _BLIND_RIDGE = 2, 0.0625, 0.01
_SAMPLES_PER_WEIGHT = 12
_NOISE_KEPT = 0.1  # A model of over-cleaned speech is too sure of itself.
_LEAST_SPEECH, _LEAST_SPEECH_BLIND = 0.02, 0.1  # Of r. Weights that adapt warble under a low q.
_DIVERGED = 1e3  # Times the window's peak.


def _blind_predictor(settings: Kalman) -> Predictor:
    inputs, hidden = settings.order, settings.hidden if isinstance(settings, Neural) else 0
    if mlp.size(inputs, hidden) > limits.MAX_WEIGHTS:
        raise SettingError(f"A net may have {limits.MAX_WEIGHTS} weights. Lower order or hidden.")
    return Predictor(mlp.initial(inputs, hidden), inputs, hidden, BLIND_SHARE)


def _drift_rule(settings: Dual, rate: int) -> weight_filter.Drift:
    slowing = _REFERENCE_RATE / rate
    rule, pace = {
        "constant": (weight_filter.CONSTANT, 0.0),
        "anneal": (weight_filter.ANNEAL, settings.anneal * rate),
        "forgetting": (weight_filter.FORGETTING, settings.lambda_**slowing),
        "robbins-monro": (weight_filter.ROBBINS_MONRO, settings.rm_rate * slowing),
    }[settings.rule]
    return weight_filter.Drift(rule, pace)


def _sigma_points(settings: Unscented, states: int, weights: int) -> ekf.Unscented:
    least = min(states, weights) if isinstance(settings, Dual) else states
    if least + settings.kappa <= 0:
        raise SettingError(f"kappa must be above {-least} here, as L + kappa is a variance.")
    spread = Spread(settings.alpha, settings.beta, settings.kappa)
    return ekf.Unscented(spread, np.zeros((weights + 1, weights)))


class KalmanDenoiser(TimeDomainDenoiser):
    def __init__(self, blueprint: Blueprint[Denoising[Kalman]]) -> None:
        super().__init__(
            blueprint, lag=round((blueprint.settings.lag_ms or 0) * blueprint.rate / 1000)
        )
        self._settings, model = blueprint.settings.method, blueprint.model
        self._model = predictor.from_model(model) if model else _blind_predictor(self._settings)
        self._scale: float | None = None
        self._done = 0  # Frames.
        self._restart()

    def _restart(self) -> None:
        settings, rate = self._settings, self.blueprint.rate
        w, inputs, hidden, self._share = self._model
        self._state = ekf.start(
            w, inputs, hidden, self.lag, self.noise_order, settings.p0, isinstance(settings, Joint)
        )
        secant = joint = dual = sigma = None
        if isinstance(settings, Linearised) and settings.jacobian == "secant":
            secant = np.zeros(inputs + 1)
        if isinstance(settings, Adapting):
            per_sample = settings.drift * (_REFERENCE_RATE / rate)
            drift = weight_filter.drift_variances(inputs, hidden, per_sample)
            if isinstance(settings, Dual):
                rule = _drift_rule(settings, rate)
                dual = ekf.Dual(weight_filter.start(drift), rule, settings.re or 0.0)
            else:
                joint = drift
        if isinstance(settings, Unscented):
            sigma = _sigma_points(settings, self._state.length, len(w))
        self._options = (secant, joint, dual, sigma)

    def _learn(self, speech: np.ndarray) -> None:
        """Refit the NAR model to a rough estimate of the speech."""
        power = float(np.mean(speech**2))
        if len(speech) < 2 * len(self._state.weights) or power < 1e-8:
            return
        net = nar_training.Net(self._model.inputs, hidden=self._model.hidden)
        data, w = nar_training.segments(net, [(speech, None)]), self._state.weights
        w[:] = self._model.weights
        training = nar_training.levenberg_marquardt(w, net, data, ridge=_BLIND_RIDGE * power)
        self._share = min(islice(training, _LEARNING_STEPS)) / power

    def _stretches(
        self, around: Surroundings, span: slice
    ) -> Iterator[tuple[slice, np.ndarray | float]]:
        """Parts of the span, each with its q. The state's weights are set for the part yielded."""
        share, size = self._settings.share, span.stop - span.start
        if self.blueprint.model or isinstance(self._settings, Adapting):
            least = _LEAST_SPEECH if self.blueprint.model else _LEAST_SPEECH_BLIND
            yield slice(None), (share or self._share) * around.speech_power(span, least)
            return
        cleaned, spectra = around.roughly_cleaned(span)
        if isinstance(self._settings, Linear):
            models, variances = fit_all_pole(spectra, self._model.inputs, 1e-6)
            for t, coefficients in enumerate(models):
                self._state.weights[:-1] = coefficients
                part = slice(max(0, (2 * t - 1) * around.hop // 2), (2 * t + 1) * around.hop // 2)
                yield part, share * spectra[t].mean() if share else variances[t]
            return
        cleaned += _NOISE_KEPT * (around.samples[span] - cleaned)
        power = local_power(cleaned, around.rate)
        step = max(_LEARNING_SECONDS * around.rate, _SAMPLES_PER_WEIGHT * len(self._state.weights))
        edges = np.linspace(0, size, max(1, int(size / step)) + 1).astype(int)
        for part in map(slice, edges[:-1], edges[1:]):
            self._learn(cleaned[part])
            yield part, (share or self._share) * power[part]

    def _filter(self, around: Surroundings, span: slice) -> np.ndarray:
        y, audible, fixed = around.whitened(span), around.audible(span), self._settings.q
        r, out = np.full(len(y), around.r), np.empty(len(y))
        for part, q in self._stretches(around, span):
            q = audible[part] * (
                fixed / around.scale**2 if fixed else np.maximum(q, 1e-6 * around.r)
            )
            ekf.run(
                self._state, y[part], around.row, q, r[part], self.lag, out[part], *self._options
            )
        return out

    def estimate(self, window: np.ndarray, span: slice) -> np.ndarray:
        around = self.surroundings(window, self.blueprint.rate)
        ratio = (self._scale or around.scale) / around.scale
        if 1e-4 < ratio < 1e4:
            ekf.rescale(self._state, ratio)
        else:  # Nothing known at the old level holds at the new one.
            held = self._state.x[: self._state.length] * ratio
            self._restart()
            self._state.x[: len(held)] = held
        self._scale, limit = (
            around.scale,
            _DIVERGED * max(1, ratio) * (np.abs(around.samples).max() + 1),
        )
        out = self._filter(around, span)
        kept = out if self._done else out[self.lag :]  # The rest is from before the recording.
        if not (np.abs(kept).max(initial=0) <= limit and np.isfinite(self._state.x).all()):
            start, end = (at / self.blueprint.rate for at in (self._done, self._done + len(out)))
            warn(
                f"the filter diverged, so {start:.1f} to {end:.1f} s passed unfiltered. "
                "Use milder settings, or another model."
            )
            self._restart()
            late = np.pad(around.samples, (self.lag, 0))[span.start : span.stop + self.lag]
            out, self._state.x[: self.lag] = late[: len(out)], late[len(out) :][::-1]
        self._done += len(out)
        return out * around.scale

    def remainder(self) -> np.ndarray:
        return self._state.x[: self.lag][::-1] * (self._scale or 0)


create = KalmanDenoiser
