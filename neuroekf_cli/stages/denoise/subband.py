"""`subband-ekf` and `live-ekf`: a NAR-EKF in each frequency band, guided by a network."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from neuroekf_cli.dsp.stft import FRAME_SECONDS
from neuroekf_cli.networks import rules
from neuroekf_cli.networks.mask_estimator import MaskEstimator, Masks
from neuroekf_cli.networks.spec import is_gated, spec_of
from neuroekf_cli.scene.live import LiveDetector
from neuroekf_cli.stages.protocol import Blueprint, Denoising, Report, Stage
from neuroekf_cli.stages.settings import Dereverb, Guided
from neuroekf_cli.textbook.nar_ekf.bin_ekf import ORDER


class SubbandDenoiser(Stage):
    def __init__(self, blueprint: Blueprint[Denoising[Guided]]) -> None:
        assert blueprint.model
        settings = blueprint.settings
        lag = min(ORDER - 1, round((settings.lag_ms or 0) / (500 * FRAME_SECONDS)))
        spec, detector = spec_of(blueprint.model), None
        if spec.causal and (spec.conditioned or settings.isolate or is_gated(blueprint.model)):
            detector = LiveDetector(blueprint.rate, blueprint.channels)
        self._estimator = estimator = MaskEstimator(
            blueprint.model,
            blueprint.rate,
            blueprint.channels,
            blueprint.threads,
            lag if settings.method.filter == "ekf" else None,
            partial(settings.known_noise, blueprint.rate),
            blueprint.scene,
            settings.isolate,
            detector,
        )
        self.latency, self.period = estimator.latency, estimator.period
        self.history, hop = estimator.history, estimator.stft.hop
        self._floor, self._channels = np.float32(settings.floor), blueprint.channels
        self._adapted: rules.SceneFloor | rules.RunningFloor | None = None
        if settings.limit_adapts and not settings.isolate:  # A trace of a voice would be heard.
            scenic = estimator.looks_ahead
            self._adapted = (
                rules.SceneFloor(blueprint.scene, hop, blueprint.rate)
                if scenic
                else rules.RunningFloor()
            )
            self.history += self._adapted.history * hop
        self._drier, self._suppress = None, settings.suppress
        self._opening = True
        if isinstance(settings.drying, Dereverb):
            from neuroekf_cli.stages.repair.dereverb.stage import Drier

            self._drier = Drier(blueprint, settings.drying.db)
            self.history += self._drier.history

    def _filtered(self, ready: list[Masks]) -> np.ndarray:
        """Filled in place, since a window of many channels is hundreds of megabytes."""
        stft, done = self._estimator.stft, 0
        out = np.empty((sum(len(masks.spectra) for masks in ready) * stft.hop, self._channels))
        for spectra, voice, dry in ready:
            if self._estimator.looks_ahead:
                spectra = rules.without_offset(spectra, self._opening)
                self._opening = False
            floor = self._adapted(spectra, voice) if self._adapted else self._floor
            if self._drier:
                spectra = self._drier(Masks(spectra, voice, dry), floor)
            gain = np.maximum(voice, floor)
            if self._suppress:
                gain *= self._suppress(spectra, voice)
            block = stft.synthesise(spectra * gain[:, None])
            out[done : done + len(block)] = block
            done += len(block)
        return out[:done]

    def reports(self, name: str) -> dict[str, Report]:
        return ({"dereverb": self._drier.report()} if self._drier else {}) | {name: {}}

    def process(self, block: np.ndarray) -> np.ndarray:
        return self._filtered(self._estimator.push(block))

    def flush(self) -> np.ndarray:
        return self._filtered(self._estimator.flush())


create: Callable[[Blueprint[Any]], Stage] = SubbandDenoiser
