"""DNSMOS P.835 (Reddy, Gopal and Cutler, 2022), with the model in Microsoft's `speechmos`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.dsp.chunks import Chunker
from neuroekf_cli.scoring.catalogue import SILENT, Outcome

RATE, WINDOW_SECONDS = 16000, 9.01
WINDOW = int(WINDOW_SECONDS * RATE)
WHOLE_SECONDS, SAMPLED_WINDOWS = 60, 12
# From the network's outputs, in their order, to opinion scores.
_CALIBRATION = {
    "dnsmos_sig": (-0.08397278, 1.22083953, 0.0052439),
    "dnsmos_bak": (-0.13166888, 1.60915514, -0.39604546),
    "dnsmos_ovrl": (-0.06766283, 1.11546468, 0.04602535),
}
# The tensors before and after the four convolutions that do nearly all the work.
_CUTS = ("adjusted_input6", "mos_estimator_logpow/conv2d_3/Relu:0_pooling0")
_SECOND, _REACH = 100, 4  # In frames. The trunk pools two into one.
_CANCELLED = 0.01  # Of the first channel's power.


def available() -> bool:
    return find_spec("speechmos") is not None


def model_path() -> Path:
    spec = find_spec("speechmos")
    assert spec and spec.origin
    return Path(spec.origin).with_name("dnsmos_models") / "sig_bak_ovr.onnx"


class _Graph:
    def __init__(self, model: bytes) -> None:
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
        self._input = self._session.get_inputs()[0].name

    def __call__(self, tensor: np.ndarray) -> np.ndarray:
        return self._session.run(None, {self._input: np.ascontiguousarray(tensor)})[0]


def _cut(model: Any) -> list[_Graph]:
    import onnx

    graph = model.graph
    ends = [graph.input[0].name, *_CUTS, graph.output[0].name]
    del graph.value_info[:]
    graph.value_info.extend(
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [None] * 4)
        for name in _CUTS
    )
    extractor = onnx.utils.Extractor(model)
    parts = (extractor.extract_model([ends[i]], [ends[i + 1]]) for i in range(3))
    return [_Graph(part.SerializeToString()) for part in parts]


@cache
def _network() -> list[_Graph]:
    """Its front, trunk and head; or the whole, where it cannot be cut."""
    content = model_path().read_bytes()
    if not (find_spec("onnx") and all(name.encode() in content for name in _CUTS)):
        return [_Graph(content)]
    import onnx

    return _cut(onnx.load_from_string(content))


def _raw_scores(audio: np.ndarray, starts: Sequence[int]) -> Iterator[np.ndarray]:
    """Of the windows at these seconds. Each second passes the trunk once, for all that hold it."""
    windows = (audio[None, start * RATE :][:, :WINDOW] for start in starts)
    if len(_network()) == 1:
        yield from (_network()[0](window)[0] for window in windows)
        return
    front, trunk, head = _network()
    edge = _REACH // 2
    inner = np.empty(0)  # The last window's trunk, but for the ends that saw its zero padding.
    for index, (start, window) in enumerate(zip(starts, windows, strict=True)):
        frames = front(window)
        parts = [trunk(frames[:, :, : 2 * _REACH])[:, :, :edge]]
        if index and start == starts[index - 1] + 1:
            parts.append(inner[:, :, _SECOND // 2 :])
        done = 2 * sum(part.shape[2] for part in parts)
        for at in range(done, frames.shape[2] - _REACH, _SECOND):
            parts.append(trunk(frames[:, :, at - _REACH : at + _SECOND + _REACH])[:, :, edge:-edge])
        inner = np.concatenate(parts[1:], 2)
        ending = trunk(frames[:, :, -2 * _REACH :])[:, :, edge:]
        yield head(np.concatenate([parts[0], inner, ending], 2))[0]


def _as_the_script(audio: np.ndarray) -> list[np.ndarray]:
    while len(audio) < WINDOW:
        audio = np.r_[audio, audio]
    seconds = range(int(len(audio) // RATE - WINDOW_SECONDS) + 1)
    # Rounding makes the script's windows at 7 to 23 s one sample short, and it skips them.
    starts = [at for at in seconds if int((at + WINDOW_SECONDS) * RATE) - at * RATE >= WINDOW]
    return list(_raw_scores(audio, starts))


class DnsmosMeter:
    """Up to a minute, what Microsoft's script gives. Past that, windows spread over the whole."""

    def __init__(self, rate: int) -> None:
        import soxr

        self._resampler = None if rate == RATE else soxr.ResampleStream(rate, RATE, 2, "float32")
        self._chunker, self._frames = Chunker(WINDOW), 0
        self._windows: list[np.ndarray] = []
        self._seen, self._stride = 0, 1

    def add(self, piece: np.ndarray, last: bool = False) -> None:
        # The channels' mean, and the first channel in case they cancel.
        both = np.stack([piece.mean(1), piece[:, 0]], 1, dtype=np.float32)
        if self._resampler:
            both = self._resampler.resample_chunk(both, last)
        self._frames += len(both)
        for window, _ in self._chunker.push(both, last):
            if self._seen % self._stride == 0:
                self._windows.append(window.copy())
            self._seen += 1
            if len(self._windows) > 4 * SAMPLED_WINDOWS:
                self._windows, self._stride = self._windows[::2], 2 * self._stride

    def outcome(self) -> Outcome:
        self.add(np.empty((0, 1)), last=True)
        mixed, first = sum((np.square(w, dtype=float).sum(0) for w in self._windows), np.zeros(2))
        if not (mixed or first):
            return dict.fromkeys(_CALIBRATION, SILENT if self._frames else "it is too short")
        windows = [window[:, int(mixed < _CANCELLED * first)] for window in self._windows]
        if self._frames <= WHOLE_SECONDS * RATE:
            raw = _as_the_script(np.concatenate(windows))
        else:
            windows = [window for window in windows if len(window) == WINDOW]
            groups = np.array_split(np.arange(len(windows)), min(len(windows), SAMPLED_WINDOWS))
            raw = [next(_raw_scores(windows[group[len(group) // 2]], [0])) for group in groups]
        columns = zip(_CALIBRATION.items(), np.array(raw, float).T, strict=True)
        scores = {key: float(np.polyval(curve, column).mean()) for (key, curve), column in columns}
        return {k: v if np.isfinite(v) else "it is too loud for DNSMOS" for k, v in scores.items()}
