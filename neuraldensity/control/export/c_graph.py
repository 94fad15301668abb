"""Translate a traced torch graph for one state into straight-line C.

A tensor becomes an array of C expressions, one for each element. Operations that only move elements are run by torch
itself on element numbers, so any indexing that a problem uses translates without being known here.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves, tree_map

from neuraldensity.errors import InputError

LOOP_FROM = 8
UNARY = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "exp expm1 log log1p log2 log10 sqrt floor ceil trunc erf"
)
ELEMENTWISE = {name: name + "f({0})" for name in UNARY.split()} | {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabsf({0})",
    "round": "rintf({0})",
    "pow": "powf({0}, {1})",
    "atan2": "atan2f({0}, {1})",
    "hypot": "hypotf({0}, {1})",
    "fmod": "fmodf({0}, {1})",
    "remainder": "{0} - {1} * floorf({0} / {1})",
    "reciprocal": "1.0f / {0}",
    "rsqrt": "1.0f / sqrtf({0})",
    "sign": "(float)(({0} > 0) - ({0} < 0))",
    "sigmoid": "1.0f / (1.0f + expf(-{0}))",
    "silu": "silu({0})",
    "relu": "greater({0}, 0.0f)",
    "minimum": "lesser({0}, {1})",
    "maximum": "greater({0}, {1})",
    "where": "{0} != 0 ? {1} : {2}",
    "isnan": "{0} != {0}",
    "logical_not": "{0} == 0",
    "bitwise_not": "{0} == 0",
    **{
        name: "{0} " + sign + " {1}"
        for name, sign in {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}.items()
    },
    **{
        f"{kind}_{name}": "{0} != 0 " + sign + " {1} != 0"
        for kind in ("logical", "bitwise")
        for name, sign in (("and", "&&"), ("or", "||"))
    },
}
REDUCTIONS = {
    "sum": "add",
    "mean": "add",
    "prod": "mul",
    "amin": "minimum",
    "amax": "maximum",
    "min": "minimum",
    "max": "maximum",
    "any": "logical_or",
}
MOVES = (
    {"view", "_unsafe_view", "reshape", "expand", "permute", "t", "transpose", "squeeze", "unsqueeze"}
    | {"select", "slice", "split", "split_with_sizes", "unbind", "index", "index_select", "gather", "diagonal"}
    | {"cat", "stack", "flip", "roll", "repeat", "select_scatter", "slice_scatter"}
    | {"clone", "alias", "detach", "copy", "lift_fresh_copy"}
)
FILLS = {"full_like", "zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}


def literal(value: float) -> str:
    if not math.isfinite(value):
        return {"inf": "INFINITY", "-inf": "(-INFINITY)"}.get(str(float(value)), "NAN")
    return f"({float(np.float32(value)):.9e}f)"


class Translator:
    """Values are torch tensors where they are constant, and NumPy arrays of C expressions where they depend on the
    state."""

    def __init__(self) -> None:
        self.constants: list[str] = []
        self.body: list[str] = []
        self._tables: dict[bytes, str] = {}

    def run(self, module: fx.GraphModule, inputs: list[str]) -> list[str]:
        """The expressions for the graph's output, given those for its one row of input."""
        values: dict[fx.Node, Any] = {}
        for node in module.graph.nodes:
            arguments, options = fx.map_arg((node.args, node.kwargs), values.__getitem__)
            if node.op == "placeholder":
                values[node] = np.array([inputs], dtype=object)
            elif node.op == "get_attr":
                values[node] = operator.attrgetter(node.target)(module)
            elif node.op == "call_function":
                values[node] = self._call(node, arguments, dict(options))
        return list(self._cells(tree_leaves(arguments)[0]).ravel())

    def _call(self, node: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if node.target is operator.getitem or not any(isinstance(leaf, np.ndarray) for leaf in tree_leaves(arguments)):
            return node.target(*arguments, **options)
        name, first = node.target.overloadpacket.__name__, arguments[0]
        named = dict(zip((entry.name for entry in node.target._schema.arguments), arguments, strict=False)) | options
        if name in FILLS:
            return node.target(torch.zeros(first.shape), *arguments[1:], **options)
        if name in MOVES or (name == "index_put" and not named.get("accumulate")):
            return self._move(node, name, arguments, options)
        if name == "_to_copy":
            kind = options.get("dtype", torch.float32)
            return (
                first
                if kind.is_floating_point
                else self._apply("{0} != 0" if kind == torch.bool else "truncf({0})", first)
            )
        if name in ("addmm", "mm"):
            return self._product(arguments[-2], arguments[-1], arguments[0] if name == "addmm" else torch.zeros(()))
        if name == "bmm":
            return np.stack(
                [self._product(left, right, torch.zeros(())) for left, right in zip(*arguments, strict=True)]
            )
        if name in ("clamp", "hardtanh", "clamp_min", "clamp_max"):
            for bound, operation in (("min", "maximum"), ("max", "minimum")):
                limit = named.get(bound, named.get(f"{bound}_val"))
                first = first if limit is None else self._apply(ELEMENTWISE[operation], first, limit)
            return first
        if name == "linalg_vector_norm":
            return self._norm(first, named.get("ord", 2), named.get("dim"), named.get("keepdim", False))
        if name in REDUCTIONS:
            result = self._reduce(name, first, named.get("dim"), named.get("keepdim", False))
            return (result, None) if name in ("min", "max") and "dim" in named else result
        if name in ELEMENTWISE and not named.get("decimals"):
            return self._elementwise(name, list(arguments), options)
        raise untranslatable(f"aten.{name}")

    def _elementwise(self, name: str, operands: list[Any], options: dict[str, Any]) -> np.ndarray:
        if options.get("alpha", 1) != 1:
            operands[1] = self._apply(ELEMENTWISE["mul"], operands[1], options["alpha"])
        if name == "pow" and isinstance(operands[1], int | float) and operands[1] == 2:
            return self._apply("{0} * {0}", operands[0])
        result = self._apply(ELEMENTWISE[name], *operands)
        return self._apply(ELEMENTWISE[options["rounding_mode"]], result) if options.get("rounding_mode") else result

    def _cells(self, value: Any) -> np.ndarray:
        if value is None:
            raise untranslatable("the index of a minimum or maximum")
        if isinstance(value, np.ndarray):
            return value
        numbers = value.detach().double().numpy() if isinstance(value, Tensor) else np.array(float(value))
        return np.array([literal(number) for number in numbers.ravel()], dtype=object).reshape(numbers.shape)

    def _declare(self, shape: tuple[int, ...]) -> tuple[str, np.ndarray]:
        name, size = f"v{len(self.body)}", math.prod(shape)
        if size:
            self.body.append(f"float {name}[{size}];")
        return name, np.array([f"{name}[{index}]" for index in range(size)], dtype=object).reshape(shape)

    def _apply(self, template: str, *operands: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*map(self._cells, operands))
        name, result = self._declare(arrays[0].shape)
        sources = [_whole_array(array) for array in arrays]
        if result.size >= LOOP_FROM and all(sources):
            self.body.append(
                f"for (int i = 0; i < {result.size}; i++) {name}[i] = {template.format(*(f'{s}[i]' for s in sources))};"
            )
        else:
            for target, *cells in zip(result.ravel(), *(array.ravel() for array in arrays), strict=True):
                self.body.append(f"{target} = {template.format(*cells)};")
        return result

    def _move(self, node: Any, name: str, arguments: Any, options: dict[str, Any]) -> Any:
        known: list[str] = []

        def numbered(value: Any) -> Any:
            if not isinstance(value, np.ndarray) and not (isinstance(value, Tensor) and value.is_floating_point()):
                return value
            known.extend(self._cells(value).ravel())
            return torch.arange(len(known) - math.prod(value.shape), len(known), dtype=torch.float64).view(
                tuple(value.shape)
            )

        def looked_up(numbers: Tensor) -> np.ndarray:
            return np.array(known, dtype=object)[numbers.long().numpy().ravel()].reshape(tuple(numbers.shape))

        index = {"index": 1, "index_put": 1, "index_select": 2, "gather": 2}.get(name)
        if index and any(isinstance(leaf, np.ndarray) for leaf in tree_leaves(arguments[index])):
            raise untranslatable(f"aten.{name} with an index that depends on the state")
        return tree_map(looked_up, node.target(*tree_map(numbered, arguments), **options))

    def _reduce(self, name: str, values: np.ndarray, axes: Any, keep: bool) -> np.ndarray:
        axes = [axes] if isinstance(axes, int) else list(axes or range(values.ndim))
        moved = np.moveaxis(values, axes, range(len(axes)))
        parts = moved.reshape(-1, *moved.shape[len(axes) :])
        result = parts[0, ...]
        for index in range(1, len(parts)):
            result = self._apply(ELEMENTWISE[REDUCTIONS[name]], result, parts[index, ...])
        if name == "mean":
            result = self._apply(ELEMENTWISE["div"], result, len(parts))
        return np.expand_dims(result, axes) if keep else result

    def _norm(self, values: np.ndarray, order: float, axes: Any, keep: bool) -> np.ndarray:
        sizes = self._apply(ELEMENTWISE["abs"], values)
        if math.isinf(order):
            return self._reduce("amax" if order > 0 else "amin", sizes, axes, keep)
        total = self._reduce("sum", self._elementwise("pow", [sizes, order], {}), axes, keep)
        return self._apply(ELEMENTWISE["pow"], total, 1 / order)

    def _product(self, left: Any, right: Any, bias: Any) -> np.ndarray:
        (rows, inner), width = left.shape, right.shape[1]
        if not (isinstance(right, Tensor) and isinstance(bias, Tensor) and bias.ndim < 2):
            terms = self._apply(ELEMENTWISE["mul"], self._cells(left)[:, :, None], self._cells(right)[None])
            return self._apply(ELEMENTWISE["add"], self._reduce("sum", terms, 1, False), bias)
        source = _whole_array(left) or _whole_array(self._apply("{0}", left))
        name, result = self._declare((rows, width))
        self.body.append(
            f"DENSE({name}, {source}, {self._table(right)}, "
            f"{self._table(bias.expand(width))}, {rows}, {inner}, {width});"
        )
        return result

    def _table(self, values: Tensor) -> str:
        numbers = values.detach().float().contiguous().numpy().ravel()
        if numbers.tobytes() not in self._tables:
            name = self._tables[numbers.tobytes()] = f"w{len(self._tables)}"
            rows = (
                ", ".join(f"{number:.9e}f" for number in numbers[start : start + 6])
                for start in range(0, len(numbers), 6)
            )
            self.constants.append(f"static const float {name}[{len(numbers)}] = {{\n    " + ",\n    ".join(rows) + "};")
        return self._tables[numbers.tobytes()]


def _whole_array(cells: np.ndarray) -> str | None:
    """The C array whose first elements these are, in order."""
    name = cells.flat[0].partition("[")[0] if cells.size else ""
    return name if all(cell == f"{name}[{index}]" for index, cell in enumerate(cells.flat)) else None


def untranslatable(operation: str) -> InputError:
    return InputError(f"The C export cannot translate {operation}. Write the problem without it, or use format=onnx.")


def trace(function: Callable[[Tensor], Tensor], example: Tensor) -> fx.GraphModule:
    """The graph in torch's core operations, with nothing changed in place."""
    from torch._decomp import core_aten_decompositions
    from torch.fx.experimental.proxy_tensor import make_fx

    simpler = {key: rule for key, rule in core_aten_decompositions().items() if key is not torch.ops.aten.silu.default}
    try:
        graph = make_fx(lambda state: function(state))(example)
        graph = make_fx(torch.func.functionalize(graph), decomposition_table=simpler)(example)
    except RuntimeError as error:
        raise InputError(
            f"The controller cannot be traced for export: {str(error).splitlines()[0]} "
            "Replace Python branches on tensor values, and .item(), with torch.where."
        ) from error
    graph.graph.eliminate_dead_code()
    return graph
