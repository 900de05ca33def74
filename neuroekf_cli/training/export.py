"""Writes each architecture's ONNX graph, without weights: `python -m neuroekf_cli.training.export`.

Beside it goes a JSON file with the shapes that a model file's arrays must have.
"""

from __future__ import annotations

import io
import json
import warnings
from pathlib import Path

import onnx
import torch

from neuroekf_cli.networks.features import FEATURES
from neuroekf_cli.networks.graph import GRAPHS
from neuroekf_cli.networks.spec import BANDS, SPECS, Spec
from neuroekf_cli.training.model import NETWORKS


class _FlatLinear(torch.nn.Linear):
    """On a matrix it becomes one Gemm, which adds the bias without another pass over the result."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return super().forward(x.reshape(-1, self.in_features)).reshape(*x.shape[:-1], -1)


def export(spec: Spec, folder: Path) -> None:
    network = NETWORKS[spec.architecture]()
    for parameter in network.parameters():  # The exporter would merge weights that are equal.
        torch.nn.init.normal_(parameter)
    for module in network.modules():
        if type(module) is torch.nn.Linear and not spec.causal:  # One frame is too small to gain.
            module.__class__ = _FlatLinear
    state = network.first_state() if spec.causal else {}  # type: ignore[operator]
    features, buffer = torch.zeros(1 if spec.causal else 4, 1, FEATURES, BANDS), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            (features, *state.values()),
            buffer,  # type: ignore[arg-type]
            input_names=["features", *state],
            output_names=[*spec.outputs, *(f"next_{name}" for name in state)],
            dynamic_axes=None if spec.causal else {"features": {0: "frames"}},
            do_constant_folding=False,  # It would rename and rearrange the weights.
            opset_version=17,
            dynamo=False,
        )
    model, weights = onnx.load_from_string(buffer.getvalue()), {}
    for tensor in model.graph.initializer:
        tensor.name = f"guide.{tensor.name}"
        weights[tensor.name] = list(tensor.dims)
        onnx.external_data_helper.set_external_data(tensor, "the model file")
        tensor.ClearField("raw_data")
    for node in model.graph.node:
        node.input[:] = [f"guide.{n}" if f"guide.{n}" in weights else n for n in node.input]
        node.name = ""
    (folder / f"{spec.architecture}.onnx").write_bytes(model.SerializeToString())
    shapes = {"weights": weights, "state": {name: list(s.shape) for name, s in state.items()}}
    (folder / f"{spec.architecture}.json").write_text(json.dumps(shapes) + "\n", "utf-8")


if __name__ == "__main__":
    for known in SPECS.values():
        export(known, GRAPHS)
