"""Runs an architecture's ONNX graph, which ships without weights, on a model file's arrays."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np

from neuroekf_cli.io.model_file import ModelFile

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
        self._weights = [onnxruntime.OrtValue.ortvalue_from_numpy(w) for w in weights.values()]
        options.add_external_initializers(list(weights), self._weights)
        self._session = onnxruntime.InferenceSession(
            (GRAPHS / f"{architecture}.onnx").read_bytes(), options, ["CPUExecutionProvider"]
        )

    def first_state(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(shape, np.float32) for name, shape in self._state_shapes.items()}

    def __call__(self, features: np.ndarray, state: dict[str, np.ndarray]) -> list[np.ndarray]:
        """The spec's outputs, each (frames, bands). `state` is brought up to date."""
        if state and len(features) > 1:  # A graph that carries a state takes one frame.
            frames = [self(frame[None], state) for frame in features]
            return [np.concatenate(output) for output in zip(*frames, strict=True)]
        results = self._session.run(None, {"features": features[:, None], **state})
        count = len(results) - len(state)
        state.update(zip(list(state), results[count:], strict=True))
        return [result[:, 0] for result in results[:count]]
