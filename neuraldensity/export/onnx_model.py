"""The controller as an ONNX model: `state` (batch, n) to `control` (batch, m), in float32. One with memory also takes
`memory`, all zeros at first, and gives `next_memory`."""

import contextlib
import io
import logging
import re
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import onnxruntime
import torch
from onnx import ModelProto, TensorProto, helper
from torch import Tensor, nn

from neuraldensity.base.errors import InputError
from neuraldensity.export.onnx_graph import Builder
from neuraldensity.export.traced import Traced

OPSETS = range(13, 22)
"""The first is the default."""
TORCH_OPSET = 18
"""The oldest that torch's own exporter writes."""


def translated(traced: Traced, name: str, opset: int) -> ModelProto:
    period, own, builder = traced.period, traced.period.own, Builder("first_state")
    kept, ends = period.memory_size, [builder.constant([end], np.int64) for end in (0, 1, 1)]
    builder.emit("Slice", "state", *ends, name="first_state")
    given = [*builder.columns("memory", kept), *builder.columns("state", own.sensors.size)]
    results = builder.section(traced.policy, given)
    builder.joined(results[kept:-1], "control")
    inputs, outputs = {"state": own.sensors.size}, {"control": own.controls.size}
    if kept:
        builder.joined(results[:kept], "next_memory")
        inputs["memory"] = outputs["next_memory"] = kept

    needed, nodes = set(outputs), []
    for node in reversed(builder.nodes):
        if node.output[0] in needed:
            needed.update(node.input)
            nodes.append(node)
    ports = (
        [helper.make_tensor_value_info(port, TensorProto.FLOAT, ["batch", width]) for port, width in side.items()]
        for side in (inputs, outputs)
    )
    constants = [constant for constant in builder.constants.values() if constant.name in needed]
    graph = helper.make_graph(nodes[::-1], name, next(ports), next(ports), constants)
    model = helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", opset)])
    model.producer_name = "neuraldensity"
    return model


def onnx_bytes(model: ModelProto, provenance: Mapping[str, str]) -> bytes:
    helper.set_model_props(model, dict(provenance))
    return model.SerializeToString()


class _Whole(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor], networks: nn.Module) -> None:
        super().__init__()
        self.function, self.networks = function, networks

    def forward(self, state: Tensor) -> Tensor:
        return self.function(state)


def through_torch(function: Callable[[Tensor], Tensor], networks: nn.Module, example: Tensor, opset: int) -> ModelProto:
    """For a problem with operations that only torch's exporter knows."""
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            program = torch.onnx.export(
                _Whole(function, networks).eval(),
                (example[:7].clone(),),
                input_names=["state"],
                output_names=["control"],
                dynamic_shapes=({0: "batch"},),
                dynamo=True,
                opset_version=opset,
                verbose=False,
                optimize=False,  # the optimiser takes small constants for 0, and problems in small units have real ones
            )
    except torch.onnx.OnnxExporterError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        operation = re.search(r"(aten|prims)\.\w+", str(cause))
        raise InputError(
            f"The ONNX export cannot translate {operation.group() if operation else str(cause).splitlines()[0]}. "
            "Write the problem without it; replace Python branches on tensor values with torch.where."
        ) from error
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with the paths of the machine that exported
    return model


def runner(content: bytes) -> Callable[..., list[np.ndarray]]:
    """Called as a `Period` is, on NumPy batches. The graph is optimised, as it is by default for whoever loads it."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    try:
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no base class
        raise InputError(
            f"onnxruntime cannot run the export: {error} Write the problem without that operation."
        ) from error

    def run(memory: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        given = {"state": states} | ({"memory": memory} if memory.shape[1] else {})
        batches = [
            session.run(None, {port: given[port][rows] for port in given}) for rows in (slice(1), slice(1, None))
        ]
        control, *kept = map(np.concatenate, zip(*batches, strict=True))
        return [*(kept or [memory]), control]

    return run
