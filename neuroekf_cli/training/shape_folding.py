"""Takes the arithmetic on shapes out of an exported graph.

It is most of the nodes, and ONNX Runtime would go through them at every start.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from neuroekf_cli.compute.onnx_nodes import nodes_for


def _common_shape(arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """With −1 for the axis that varies. None if several do."""
    shapes = np.array([array.shape for array in arrays], np.int64)
    varies = np.ptp(shapes, 0) > 0
    return np.where(varies, -1, shapes[0]) if varies.sum() <= 1 else None


def fold_shapes(model: onnx.ModelProto, examples: Sequence[dict[str, np.ndarray]]) -> None:
    """An integer that is equal in all `examples` becomes a constant, so their lengths must differ
    in every way that the network minds.
    """
    evaluator = ReferenceEvaluator(model)
    with np.errstate(all="ignore"):  # Only the shapes count.
        runs: list[Any] = [evaluator.run(None, each, intermediate=True) for each in examples]
    constants: dict[str, onnx.NodeProto] = {}

    def constant(value: np.ndarray) -> str:
        name, tensor = f"int{len(constants)}", onnx.numpy_helper.from_array(value)
        node = onnx.helper.make_node("Constant", [], [name], value=tensor)
        return constants.setdefault(repr(value.tolist()), node).output[0]

    for node in model.graph.node:
        for place, name in enumerate(node.input):
            values = [np.asarray(run[name]) for run in runs]
            if values[0].dtype == np.int64 and all(np.array_equal(values[0], v) for v in values):
                node.input[place] = constant(values[0])
        if node.op_type == "Reshape":
            shape = _common_shape([run[node.output[0]] for run in runs])
            if shape is not None:
                node.input[1] = constant(shape)
    outputs = [output.name for output in model.graph.output]
    nodes = [*constants.values(), *nodes_for(model.graph, outputs)]
    del model.graph.node[:]
    model.graph.node.extend(nodes)
