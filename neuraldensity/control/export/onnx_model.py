"""The controller as an ONNX model: `state` (batch, n) to `control` (batch, m), in float32."""

import contextlib
import io
import logging
import re
import warnings
from collections.abc import Callable

import numpy as np
import onnxruntime
import torch
from torch import Tensor, nn

from neuraldensity.errors import InputError


class _Whole(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor], networks: nn.Module) -> None:
        super().__init__()
        self.function, self.networks = function, networks

    def forward(self, state: Tensor) -> Tensor:
        return self.function(state)


def onnx_files(function: Callable[[Tensor], Tensor], networks: nn.Module, example: Tensor) -> dict[str, bytes]:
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
    return {"controller.onnx": model.SerializeToString()}


def run_onnx(files: dict[str, bytes], states: np.ndarray) -> np.ndarray:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    try:
        session = onnxruntime.InferenceSession(files["controller.onnx"], options, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no base class
        raise InputError(
            f"onnxruntime cannot run the export: {error} Write the problem without that operation."
        ) from error
    return np.concatenate([session.run(None, {"state": part})[0] for part in (states[:1], states[1:])])
