"""Tables as plain text."""

from collections.abc import Sequence


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]], style: str) -> str:
    """A title above aligned columns, labels first. Floats get the format `style`, and None a dash."""

    def cell(value: object) -> str:
        return "-" if value is None else format(value, style) if isinstance(value, float) else str(value)

    cells = [[cell(value) for value in row] for row in [header, *rows]]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells]
    return "\n".join([title, *lines])
