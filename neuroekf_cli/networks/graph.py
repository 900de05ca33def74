"""Runs an architecture's ONNX graph, which ships without weights, on a model file's arrays."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from neuroekf_cli.io.model_file import ModelFile
from neuroekf_cli.networks.spec import BANDS

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

GRAPHS = Path(__file__).with_name("graphs")


def layout(architecture: str) -> dict[str, dict[str, list[int]]]:
    """The shape of each of the graph's `weights`, and of each `state` that it carries."""
    return json.loads((GRAPHS / f"{architecture}.json").read_text("utf-8"))


class Graph:
    """Each run takes the calling thread and no other, and threads may run it at once."""

    def __init__(self, architecture: str, model: ModelFile) -> None:
        shapes = layout(architecture)
        self._state_shapes = shapes["state"]
        weights = {
            name: np.ascontiguousarray(model.array(name, *shape), np.float32)
            for name, shape in shapes["weights"].items()
        }
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # It is read at the import.
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        # For a whole window the plan saves no time, and is kept beside the first run's memory.
        options.enable_mem_pattern = bool(self._state_shapes)
        self._weights = [onnxruntime.OrtValue.ortvalue_from_numpy(w) for w in weights.values()]
        options.add_external_initializers(list(weights), self._weights)
        self._session = onnxruntime.InferenceSession(
            (GRAPHS / f"{architecture}.onnx").read_bytes(),
            options,
            ["CPUExecutionProvider"],
            # For a single frame, the reshaping around this fusion costs more than it saves.
            disabled_optimizers=["MatMulAddFusion"] if self._state_shapes else None,
        )

    def runner(self, width: int = BANDS) -> Callable[[np.ndarray], list[np.ndarray]]:
        """From the features of successive frames to the graph's outputs, each (frames, width)."""
        if self._state_shapes:
            return _Stepper(self._session, self._state_shapes, width)
        return lambda features: [
            output[:, 0] for output in self._session.run(None, {"features": features[:, None]})
        ]


class _Stepper:
    """Runs a graph that takes one frame and carries a state, in arrays that are bound once.

    Two sets of state take turns as input and output, so nothing is allocated or converted.
    """

    def __init__(self, session: InferenceSession, shapes: dict[str, list[int]], width: int) -> None:
        self._session = session
        names = [output.name for output in session.get_outputs()][: -len(shapes)]
        self._frame = np.zeros(session.get_inputs()[0].shape, np.float32)
        self._results = np.zeros((len(names), 1, 1, width), np.float32)
        self._states = [{k: np.zeros(shape, "f") for k, shape in shapes.items()} for _ in range(2)]
        self._bindings = [session.io_binding() for _ in range(2)]
        for binding, now, later in zip(
            self._bindings, self._states, self._states[::-1], strict=True
        ):
            inputs = {"features": self._frame} | now
            outputs = dict(zip(names, self._results, strict=True))
            outputs |= {f"next_{name}": array for name, array in later.items()}
            for bind, arrays in ((binding.bind_input, inputs), (binding.bind_output, outputs)):
                for name, array in arrays.items():
                    bind(name, "cpu", 0, np.float32, array.shape, array.ctypes.data)

    def __call__(self, features: np.ndarray) -> list[np.ndarray]:
        count, _, _, width = self._results.shape
        outputs = np.empty((count, len(features), width), np.float32)
        for t, frame in enumerate(features):
            self._frame[0, 0] = frame
            self._session.run_with_iobinding(self._bindings[0])
            self._bindings.reverse()
            outputs[:, t] = self._results[:, 0, 0]
        return list(outputs)
