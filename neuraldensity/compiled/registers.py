"""Numbers for the places that hold a graph's values. A place is used again once its value is no longer needed."""

from collections.abc import Collection, Sequence

from neuraldensity.compiled.graph import Node


class Registers:
    def __init__(self, nodes: Sequence[Node], kept: Collection[Node] = ()) -> None:
        """`nodes` are in the order of their execution. Those `kept` must outlast it."""
        self.of, self.count = dict[Node, int](), 0
        self._free, self._kept = list[int](), set(kept)
        self._last_user = {operand: node for node in nodes for operand in node.operands}
        self._results = {(node.operands[0], node.detail): node for node in nodes if node.operation == "result"}

    def reserve(self, count: int) -> int:
        """The first of that many new ones in a row."""
        self.count += count
        return self.count - count

    def take(self, node: Node) -> int:
        self.of[node] = self._any()
        return self.of[node]

    def results(self, call: Node, count: int) -> list[Node | None]:
        """None for each that nothing uses."""
        return [self._results.get((call, index)) for index in range(count)]

    def take_results(self, call: Node, count: int) -> list[int]:
        """A result that nothing uses is written all the same, and its register is free again at once."""
        wanted = self.results(call, count)
        taken = [self._any() if result is None else self.take(result) for result in wanted]
        self._free += [register for register, result in zip(taken, wanted, strict=True) if result is None]
        return taken

    def release_operands(self, node: Node) -> None:
        for operand in dict.fromkeys(node.operands):
            if self._last_user[operand] is node and operand in self.of and operand not in self._kept:
                self._free.append(self.of[operand])

    def _any(self) -> int:
        return self._free.pop() if self._free else self.reserve(1)
