"""The nodes of an ONNX graph that some of its tensors depend on."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from onnx import GraphProto, NodeProto


def nodes_for(
    graph: GraphProto, wanted: Iterable[str], given: Iterable[str] = ()
) -> list[NodeProto]:
    """In the graph's order. Those that only make the `given` tensors are left out."""
    needed, nodes = set(wanted), []
    known = {"", *given}  # An optional input or output that is absent has the empty name.
    for node in reversed(graph.node):
        if needed.intersection(node.output) - known:
            nodes.append(node)
            needed.update(node.input)
    return nodes[::-1]
