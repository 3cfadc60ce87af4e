"""Counts what one iteration of the solver asks of a device, from the text of an XLA program."""

import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)")
_NAME = r"%?([\w.-]+)"
_FREE = frozenset(
    ["parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency"]
)
"""Operations that start nothing on a device."""


class Counts(NamedTuple):
    """The work of one run of a computation."""

    launches: int = 0
    waits: int = 0
    """Tests of a loop or a branch that the host has to read from the device."""
    bytes: int = 0
    """Read and written by all launches."""

    def plus(self, other: "Counts", times: int = 1) -> "Counts":
        """These, and the others a number of times."""
        return Counts(*(own + times * added for own, added in zip(self, other, strict=True)))


class _Instruction(NamedTuple):
    shape: str
    operation: str
    rest: str

    @property
    def bytes(self) -> int:
        arrays = re.findall(r"(pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for _, bits, dims in arrays
        )

    @property
    def operands(self) -> list[str]:
        return re.findall(_NAME, re.sub(r"/\*.*?\*/", "", self.rest).split(")")[0])

    def called(self, *roles: str) -> list[str]:
        """The computations that it names in these roles, in their order."""
        lists = (re.search(rf"\b{role}=(\{{[^}}]*\}}|[^,\s]+)", self.rest) for role in roles)
        return [name for found in lists if found for name in re.findall(_NAME, found[1])]


class Program:
    """The computations of a module, before or after it is optimized. Its text must have the metadata."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, _Instruction]] = {}
        own: dict[str, _Instruction] = {}
        for line in text.splitlines():
            if line.endswith("{") and (header := re.match(rf"(?:ENTRY )?{_NAME} ", line)):
                own = self._computations[header[1]] = {}
            elif found := _INSTRUCTION.match(line):
                own[found[1]] = _Instruction(*found.groups()[1:])

    def iteration(self, loop: str, rare: bool) -> Counts:
        """One pass of the loop with this scope, or else of the costliest. `rare` takes each second branch."""
        loops = [
            each for own in self._computations.values() for each in own.values() if each.operation == "while"
        ]
        named = [each for each in loops if re.search(rf'op_name="([^"]*/)?{loop}/while"', each.rest)]
        return max(self._pass(each, rare) for each in named[:1] or loops)

    def _pass(self, loop: _Instruction, rare: bool) -> Counts:
        body, condition = loop.called("body", "condition")
        if trips := self._trips(loop):
            return Counts().plus(self._run(body, rare), trips)
        # The number of passes depends on the data, so this is the least.
        return self._run(body, rare).plus(self._run(condition, rare)).plus(Counts(waits=1))

    def _trips(self, loop: _Instruction) -> int:
        """The passes of a loop that only counts up to a constant; else 0."""
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
            return int(known[1])
        test = self._computations[loop.called("condition")[0]]
        *others, last = test.values()
        if last.operation != "compare" or any(each.operation not in _FREE for each in others):
            return 0
        limit = test[last.operands[1]]
        return int(limit.operands[0]) if limit.operation == "constant" and "direction=LT" in last.rest else 0

    def _run(self, name: str, rare: bool) -> Counts:
        own, total = self._computations[name], Counts()
        for each in own.values():
            if each.operation == "while":
                total = total.plus(self._pass(each, rare))
            elif each.operation == "conditional":
                branches = each.called("branch_computations", "false_computation", "true_computation")
                chosen = self._run(branches[min(rare, len(branches) - 1)], rare)
                total = total.plus(chosen).plus(Counts(waits=len(branches) > 1))
            elif each.operation == "call":
                total = total.plus(self._run(each.called("to_apply")[0], rare))
            elif each.operation not in _FREE:
                total = total.plus(Counts(1, 0, self._moved(each, [own[name] for name in each.operands])))
        return total

    def _moved(self, instruction: _Instruction, operands: list[_Instruction]) -> int:
        """An update in place writes only its part, and a slice or a gather reads only what it returns."""
        inner = {"": instruction}
        if instruction.operation == "fusion":
            inner = self._computations[instruction.called("calls")[0]]
        sizes, written = [operand.bytes for operand in operands], instruction.bytes
        if list(inner.values())[-1].operation == "dynamic-update-slice" and written in sizes:
            sizes.remove(written)
            written = min(written, max(sizes))
        parts = [
            each.bytes for each in inner.values() if each.operation in ("gather", "dynamic-slice", "slice")
        ]
        if parts and len(parts) >= sum(size > sum(parts) for size in sizes) > 0:
            sizes = [sum(parts), *(size for size in sizes if size <= sum(parts))]
        return written + sum(sizes)
