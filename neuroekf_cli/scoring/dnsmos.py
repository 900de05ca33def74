"""DNSMOS P.835 (Reddy, Gopal and Cutler, 2022), with the model in Microsoft's `speechmos`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from neuroekf_cli.compute.onnx_nodes import nodes_for
from neuroekf_cli.dsp.chunks import rechunk
from neuroekf_cli.dsp.resample import Resampler
from neuroekf_cli.io.spool import Spool
from neuroekf_cli.scoring.catalogue import SILENT, Outcome
from neuroekf_cli.scoring.loudness import LoudnessMeter

RATE, WINDOW_SECONDS = 16000, 9.01
WINDOW = int(WINDOW_SECONDS * RATE)
LUFS = -26.0  # The model marks quiet speech down, so everything is judged at this loudness.
_SCRIPT_SECONDS = 15  # Up to here the windows are those of Microsoft's script.
_OVERLAPPED_SECONDS = 60  # Up to here one starts each second. Past it they lie end to end.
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
    return all(find_spec(module) for module in ("onnx", "speechmos"))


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


def _part(model: Any, first: Any, last: Any) -> _Graph:
    """The nodes between two tensors. onnx's own extractor fails on this model in 1.16 and 1.17."""
    from onnx import helper

    nodes = nodes_for(model.graph, [last.name], given=[first.name])
    needed = {name for node in nodes for name in node.input}
    weights = [tensor for tensor in model.graph.initializer if tensor.name in needed]
    graph = helper.make_graph(nodes, "part", [first], [last], weights)
    part = helper.make_model(graph, ir_version=model.ir_version, opset_imports=model.opset_import)
    return _Graph(part.SerializeToString())


@cache
def _network() -> list[_Graph]:
    """Its front, trunk and head."""
    from onnx import TensorProto, helper, load_from_string

    model = load_from_string(model_path().read_bytes())
    cuts = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4) for name in _CUTS)
    ends = [model.graph.input[0], *cuts, model.graph.output[0]]
    return [_part(model, *pair) for pair in pairwise(ends)]


def _raw_scores(audio: np.ndarray, starts: Sequence[int]) -> Iterator[np.ndarray]:
    """Of the windows at these seconds. Each second passes the trunk once, for all that hold it."""
    windows = (audio[None, start * RATE :][:, :WINDOW] for start in starts)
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


def _overlapped(audio: np.ndarray) -> list[np.ndarray]:
    """Rounding makes the script skip the windows at 7 to 23 s. Here none is skipped."""
    short = len(audio) <= _SCRIPT_SECONDS * RATE
    while len(audio) < WINDOW:
        audio = np.r_[audio, audio]
    if short:
        count = int(len(audio) // RATE - WINDOW_SECONDS) + 1
        return list(_raw_scores(audio, range(min(count, 7))))  # A loop has nothing new past that.
    starts = range((len(audio) - WINDOW) // RATE + 1)
    return [*_raw_scores(audio, starts), *_raw_scores(audio[-WINDOW:], [0])]


def _end_to_end(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    window = np.empty(0, np.float32)
    for piece in rechunk(blocks, WINDOW):
        window = np.r_[window, piece][-WINDOW:]  # The last one reaches back.
        yield from _raw_scores(window, [0])


def _gain(blocks: Iterable[np.ndarray], power: float) -> float:
    """To `LUFS`. The mean `power` brings a faint recording over the meter's gate first."""
    meter, rough = LoudnessMeter(RATE, 1), 10 ** (LUFS / 20) / power**0.5
    for block in blocks:
        meter.add(rough * block[:, None])
    loudness = meter.loudness()
    return rough if loudness is None else rough * 10 ** ((LUFS - loudness) / 20)


class DnsmosMeter:
    """The mean over the windows. A long recording waits on disk until its loudness is known."""

    def __init__(self, rate: int) -> None:
        self._resampler = Resampler(rate, RATE, 2, "float32", "HQ")
        self._held: list[np.ndarray] = []
        self._spool: Spool | None = None
        self._frames, self._width, self._energies = 0, 1, np.zeros(2)

    def add(self, piece: np.ndarray, last: bool = False) -> None:
        # The channels' mean, and the first channel in case they cancel.
        both = np.stack([piece.mean(1), piece[:, 0]], 1, dtype=np.float32)
        both = self._resampler(both, last)
        self._frames, self._width = (
            self._frames + len(both),
            max(self._width, piece[:, :2].shape[1]),
        )
        self._energies += np.square(both, dtype=float).sum(0)
        self._held.append(both[:, : self._width])
        if self._frames > _OVERLAPPED_SECONDS * RATE:
            self._spool = (self._spool or Spool(self._width)).extend(self._held)
            self._held = []

    def outcome(self) -> Outcome:
        self.add(np.empty((0, 1)), last=True)
        if not self._energies.any():
            return dict.fromkeys(_CALIBRATION, SILENT if self._frames else "it is too short")
        column = int(self._energies[0] < _CANCELLED * self._energies[1])
        stored = self._spool or self._held
        power = self._energies[column] / self._frames
        gain = _gain((block[:, column].astype(float) for block in stored if len(block)), power)
        blocks = ((gain * block[:, column].astype(float)).astype(np.float32) for block in stored)
        raw = list(_end_to_end(blocks)) if self._spool else _overlapped(np.concatenate([*blocks]))
        columns = zip(_CALIBRATION.items(), np.array(raw, float).T, strict=True)
        return {key: float(np.polyval(curve, scores).mean()) for (key, curve), scores in columns}
