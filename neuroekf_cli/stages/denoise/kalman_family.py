"""`nar-ekf`, `ukf`, `joint-ekf`, `dual-ekf`, `dual-ukf` and `ar-kalman`.

They share one filter, and differ in where its model comes from and how it is linearised.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from neuroekf_cli import limits
from neuroekf_cli.dsp.linear_prediction import fit_all_pole
from neuroekf_cli.errors import SettingError
from neuroekf_cli.estimation.identification import nar_training
from neuroekf_cli.estimation.nonlinear import ekf, mlp, predictor, weight_filter
from neuroekf_cli.estimation.nonlinear.predictor import Predictor
from neuroekf_cli.estimation.nonlinear.unscented import Spread
from neuroekf_cli.stages.denoise.scene import Scene, local_power
from neuroekf_cli.stages.denoise.time_domain import TimeDomainDenoiser
from neuroekf_cli.stages.protocol import Setup

BLIND_SHARE = 0.2
_REFERENCE_RATE = 8000  # Settings given for one sample are for this rate, and scale with it.
_LEARNING_STEPS, _LEARNING_SECONDS, _BLIND_RIDGE = 2, 0.0625, 0.01
_SAMPLES_PER_WEIGHT = 12
_NOISE_KEPT = 0.1  # A model of over-cleaned speech is too sure of itself.
_LEAST_SPEECH, _LEAST_SPEECH_BLIND = 0.02, 0.1  # Of r. Weights that adapt warble under a low q.
_DIVERGED = 1e3  # Times the window's peak.


def _blind_predictor(setup: Setup) -> Predictor:
    inputs, hidden = setup.settings["order"], setup.settings.get("hidden", 0)
    if mlp.size(inputs, hidden) > limits.MAX_WEIGHTS:
        raise SettingError(f"A net may have {limits.MAX_WEIGHTS} weights. Lower order or hidden.")
    return Predictor(mlp.initial(inputs, hidden), inputs, hidden, BLIND_SHARE)


def _drift(settings: Any, slowing: float, rate: int) -> weight_filter.Drift:
    return {
        "constant": weight_filter.Drift(weight_filter.CONSTANT, 0.0),
        "anneal": weight_filter.Drift(weight_filter.ANNEAL, settings["anneal"] * rate),
        "forgetting": weight_filter.Drift(weight_filter.FORGETTING, settings["lambda"] ** slowing),
        "robbins-monro": weight_filter.Drift(
            weight_filter.ROBBINS_MONRO, settings["rm-rate"] * slowing
        ),
    }[settings["rule"]]


class KalmanDenoiser(TimeDomainDenoiser):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, lag=round((setup.lag_ms or 0) * setup.rate / 1000))
        self._model = predictor.from_model(setup.model) if setup.model else _blind_predictor(setup)
        self._scale: float | None = None
        self._restart()

    def _restart(self) -> None:
        method, settings = self.setup.method, self.setup.settings
        w, inputs, hidden, self._share = self._model
        joint, slowing = method == "joint-ekf", _REFERENCE_RATE / self.setup.rate
        self._state = ekf.start(
            w, inputs, hidden, self.lag, self.noise_order, settings["p0"], joint
        )
        drift = weight_filter.drift_variances(inputs, hidden, settings.get("drift", 0) * slowing)
        dual = sigma = None
        if method.startswith("dual"):
            rule = _drift(settings, slowing, self.setup.rate)
            dual = ekf.Dual(weight_filter.start(drift), rule, settings["re"] or 0.0)
        if method.endswith("ukf"):
            spread = Spread(settings["alpha"], settings["beta"], settings["kappa"])
            least = min(self._state.length, len(w)) if dual else self._state.length
            if least + spread.kappa <= 0:
                raise SettingError(
                    f"kappa must be above {-least} here, as L + kappa is a variance."
                )
            sigma = ekf.Unscented(spread, np.zeros((len(w) + 1, len(w))))
        secant = np.zeros(inputs + 1) if settings.get("jacobian") == "secant" else None
        self._options = (secant, drift if joint else None, dual, sigma)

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

    def _stretches(self, scene: Scene, span: slice) -> Iterator[tuple[slice, np.ndarray | float]]:
        """Parts of the span, each with its q. The state's weights are set for the part yielded."""
        method, share, size = (
            self.setup.method,
            self.setup.settings["share"],
            span.stop - span.start,
        )
        if self.setup.model or method not in ("ar-kalman", "nar-ekf", "ukf"):
            least = _LEAST_SPEECH if self.setup.model else _LEAST_SPEECH_BLIND
            yield slice(None), (share or self._share) * scene.speech_power(span, least)
            return
        cleaned, spectra = scene.roughly_cleaned(span)
        if method == "ar-kalman":
            models, variances = fit_all_pole(spectra, self._model.inputs, 1e-6)
            for t, coefficients in enumerate(models):
                self._state.weights[:-1] = coefficients
                part = slice(max(0, (2 * t - 1) * scene.hop // 2), (2 * t + 1) * scene.hop // 2)
                yield part, share * spectra[t].mean() if share else variances[t]
            return
        cleaned += _NOISE_KEPT * (scene.samples[span] - cleaned)
        power = local_power(cleaned, scene.rate)
        step = max(_LEARNING_SECONDS * scene.rate, _SAMPLES_PER_WEIGHT * len(self._state.weights))
        edges = np.linspace(0, size, max(1, int(size / step)) + 1).astype(int)
        for part in map(slice, edges[:-1], edges[1:]):
            self._learn(cleaned[part])
            yield part, (share or self._share) * power[part]

    def _filter(self, scene: Scene, span: slice) -> np.ndarray:
        y, audible, fixed = scene.whitened(span), scene.audible(span), self.setup.settings["q"]
        r, out = np.full(len(y), scene.r), np.empty(len(y))
        for part, q in self._stretches(scene, span):
            q = audible[part] * (fixed / scene.scale**2 if fixed else np.maximum(q, 1e-6 * scene.r))
            ekf.run(
                self._state, y[part], scene.row, q, r[part], self.lag, out[part], *self._options
            )
        return out

    def estimate(self, window: np.ndarray, span: slice) -> np.ndarray:
        scene = self.scene(window, self.setup.rate)
        ratio = (self._scale or scene.scale) / scene.scale
        if 1e-4 < ratio < 1e4:
            ekf.rescale(self._state, ratio)
        else:  # Nothing known at the old level holds at the new one.
            held = self._state.x[: self._state.length] * ratio
            self._restart()
            self._state.x[: len(held)] = held
        self._scale, limit = (
            scene.scale,
            _DIVERGED * max(1, ratio) * (np.abs(scene.samples).max() + 1),
        )
        out = self._filter(scene, span)
        if not (np.abs(out).max() <= limit and np.isfinite(self._state.x).all()):
            self._restart()  # Extreme settings or a wild model. This chunk passes unfiltered.
            late = np.pad(scene.samples, (self.lag, 0))[span.start : span.stop + self.lag]
            out, self._state.x[: self.lag] = late[: len(out)], late[len(out) :][::-1]
        return out * scene.scale

    def remainder(self) -> np.ndarray:
        return self._state.x[: self.lag][::-1] * (self._scale or 0)


create = KalmanDenoiser
