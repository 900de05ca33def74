"""Writes each architecture's ONNX graph, without weights: `python -m neuroekf_cli.training.export`.

Beside it goes a JSON file with the shapes that a model file's arrays must have.
"""

from __future__ import annotations

import io
import json
import warnings
from pathlib import Path

import numpy as np
import onnx
import torch

from neuroekf_cli.networks.features import FEATURES
from neuroekf_cli.networks.graph import GRAPHS
from neuroekf_cli.networks.spec import BANDS, SPECS, Spec
from neuroekf_cli.scene import bands
from neuroekf_cli.scene.live import LIVE_PLANES
from neuroekf_cli.stages.repair.extend import sources
from neuroekf_cli.training.detector.network import WIDTH, Context, Front, LiveDetector
from neuroekf_cli.training.extension.network import Extender
from neuroekf_cli.training.model import NETWORKS
from neuroekf_cli.training.shape_folding import fold_shapes

_EXAMPLE_FRAMES = [4, 18, 70]


class _FlatLinear(torch.nn.Linear):
    """On a matrix it becomes one Gemm, which adds the bias without another pass over the result."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return super().forward(x.reshape(-1, self.in_features)).reshape(*x.shape[:-1], -1)


def _write(
    network: torch.nn.Module,
    inputs: dict[str, torch.Tensor],
    outputs: list[str],
    prefix: str,
    path: Path,
) -> None:
    """Inputs past the features are a state. With none, the graph takes any number of frames."""
    for parameter in network.parameters():  # The exporter would merge weights that are equal.
        torch.nn.init.normal_(parameter)
    state, buffer = list(inputs)[1:], io.BytesIO()
    for module in network.modules():
        if type(module) is torch.nn.Linear and not state:  # One frame is too small to gain.
            module.__class__ = _FlatLinear
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            tuple(inputs.values()),
            buffer,  # type: ignore[arg-type]
            input_names=list(inputs),
            output_names=[*outputs, *(f"next_{name}" for name in state)],
            dynamic_axes=None if state else {"features": {0: "frames"}},
            do_constant_folding=False,  # It would rename and rearrange the weights.
            opset_version=17,
            dynamo=False,
        )
    model, weights = onnx.load_from_string(buffer.getvalue()), {}
    given = {name: tensor.numpy() for name, tensor in inputs.items()}
    lengths = [1] if state else _EXAMPLE_FRAMES
    shape = given["features"].shape[1:]
    fold_shapes(model, [given | {"features": np.zeros((n, *shape), "f")} for n in lengths])
    for tensor in model.graph.initializer:
        tensor.name = prefix + tensor.name
        weights[tensor.name] = list(tensor.dims)
        onnx.external_data_helper.set_external_data(tensor, "the model file")
        tensor.ClearField("raw_data")
    names = {name.removeprefix(prefix): name for name in weights}
    for node in model.graph.node:  # The exporter's own names would be a third of the file.
        for name in (name for name in node.output if "/" in name):
            names[name] = f"v{len(names)}"
        for values in (node.input, node.output):
            values[:] = [names.get(name, name) for name in values]
        node.name = ""
    path.with_suffix(".onnx").write_bytes(model.SerializeToString())
    shapes = {"weights": weights, "state": {name: list(inputs[name].shape) for name in state}}
    path.with_suffix(".json").write_text(json.dumps(shapes) + "\n", "utf-8")


def export(spec: Spec, folder: Path) -> None:
    """Its graph, and the one without the layers that isolate, unless that is an architecture."""
    for name in {spec.architecture, spec.plain} - (SPECS.keys() - {spec.architecture}):
        network = NETWORKS[name]()
        state = network.first_state() if spec.causal else {}  # type: ignore[operator]
        planes = FEATURES + (name != spec.plain) + spec.conditioned
        features = torch.zeros(1 if spec.causal else 4, 1, planes, BANDS)
        _write(
            network, {"features": features, **state}, list(spec.outputs), "guide.", folder / name
        )


def export_detectors(folder: Path) -> None:
    features = torch.zeros(8, 1, bands.PLANES, bands.BANDS)
    _write(Front(), {"features": features}, ["sounds"], "front.", folder / "detector-front")
    rows = torch.zeros(8, 1, WIDTH + bands.FRAMES_PER_STEP)
    _write(
        Context(), {"features": rows}, ["steps", "guess"], "context.", folder / "detector-context"
    )
    inputs = {"features": torch.zeros(1, 1, LIVE_PLANES, bands.BANDS), **LiveDetector.first_state()}
    _write(LiveDetector(), inputs, ["steps"], "", folder / "detector-live")


def export_extender(folder: Path) -> None:
    inputs = {"features": torch.zeros(8, 1, sources.FEATURES)}
    _write(Extender(), inputs, ["pitch", "bass", "treble", "missing"], "", folder / "extender")


if __name__ == "__main__":
    export_extender(GRAPHS)
    export_detectors(GRAPHS)
    for known in SPECS.values():
        export(known, GRAPHS)
