"""The named sets of an MPS file's RHS, RANGES and BOUNDS sections."""

from typing import NamedTuple

from fnipm_jax.files.errors import LineError, quoted


class Entry(NamedTuple):
    """A right-hand side, a range or one side of a bound, and where the file gives it."""

    value: float
    line: int
    set_name: str


class Sets:
    """The sets of one section. Unless the user has chosen one, all are merged, and they must not clash."""

    def __init__(self, section: str, chosen: str | None) -> None:
        self.section, self.chosen = section, chosen
        self.names: dict[str, None] = {}
        self.current = ""

    def accepts(self, name: str | None) -> bool:
        """Whether a line's set is used. A line without a name continues the set of the line above."""
        self.current = name or self.current
        self.names[self.current] = None
        return self.chosen in (None, self.current)

    def store(self, entries: dict[int, Entry], index: int, name: str, value: float, line: int) -> None:
        """Record the value of a row or column. Only a bound may replace another, and only within its set."""
        earlier = entries.get(index)
        if earlier is not None and earlier.value != value:
            if earlier.set_name != self.current:
                raise LineError(
                    f"the {self.section} sets {quoted(earlier.set_name)} (line {earlier.line}) and "
                    f"{quoted(self.current)} disagree on {quoted(name)}; "
                    f"choose one with read(..., {self.section.lower()}=NAME)"
                )
            if self.section != "BOUNDS":
                raise LineError(f"row {quoted(name)} has another {self.section} on line {earlier.line}")
        entries[index] = Entry(value, line, self.current)

    def missing_choice(self) -> str | None:
        """The error message if the chosen set is not in the file, or else None."""
        if self.chosen is None or self.chosen in self.names:
            return None
        listed = ", ".join(map(quoted, list(self.names)[:5])) + (", ..." if len(self.names) > 5 else "")
        return f"no {self.section} set is named {quoted(self.chosen)}; the file has {listed or 'none'}"
