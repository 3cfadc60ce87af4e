"""What `verify` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from fnipm_jax.problems.status import Status


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The result of a check; true if and only if it passes. A batch's is true if every member's is.

    In a batch each attribute below has the batch's axes, and `report[i]` is the report of member i.

    Attributes:
        passed: whether the check passes.
        status: the `Status` that was checked.
        tol: the tolerance.
        primal, dual, gap: the relative errors, which pass if they are at most `tol`; NaN without a point.
        excess: the largest ratio of a violation to what was allowed, over all conditions.
        details: a sentence on that violation, with its row or column.
    """

    passed: Any
    status: Any
    tol: Any
    primal: Any
    dual: Any
    gap: Any
    excess: Any
    details: Any

    @property
    def ok(self) -> bool:
        """Whether the check passes, for every member of a batch."""
        return bool(np.all(self.passed))

    @property
    def worst(self) -> str:
        """The violation that is largest for what was allowed; in a batch, that of the worst member."""
        if not np.ndim(self.passed):
            return self.details
        if not self.passed.size:
            return "there is nothing to check"
        excess = np.where(self.passed == self.ok, self.excess, -1)
        index = np.unravel_index(np.argmax(excess), excess.shape)
        return f"member {', '.join(map(str, index))}: {self.details[index]}"

    def __bool__(self) -> bool:
        return self.ok

    def __len__(self) -> int:
        if not np.ndim(self.passed):
            raise TypeError("this is the report of one problem, and has no members")
        return len(self.passed)

    def __getitem__(self, index: Any) -> "Report":
        len(self)
        return from_arrays(*(array[index] for array in vars(self).values()))

    def __iter__(self) -> Iterator["Report"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if np.ndim(self.passed):
            return f"Report({self.passed.sum()} of {self.passed.size} pass; worst is {self.worst})"
        text = f"{Status(self.status).name} {'passes' if self.ok else 'fails'}"
        if not np.isnan(self.primal):
            text += f", primal={self.primal:.1e}, dual={self.dual:.1e}, gap={self.gap:.1e}, tol={self.tol:.1e}"
        return f"Report({text}: {self.worst})"


def from_arrays(*arrays: Any) -> Report:
    """The report with these fields, as Python's scalars if it is that of one problem."""
    if np.ndim(arrays[0]):
        return Report(*arrays)
    passed, status, *rest = (np.asarray(array).item() for array in arrays)
    return Report(passed, Status(status), *rest)
