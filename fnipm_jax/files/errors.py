"""The error that every reader raises."""


class FileFormatError(ValueError):
    """A file that cannot be read as a model. The message is `path:line: cause`.

    `line` counts from 1, and is None where the cause belongs to no single line.
    """

    def __init__(self, path: str, line: int | None, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path = path
        self.line = line
        self.cause = cause

    def __str__(self) -> str:
        return located(self.path, self.line, self.cause)


class LineError(Exception):
    """A cause without a place: the parser that knows the line turns it into a `FileFormatError`."""


def located(path: str, line: int | None, message: str) -> str:
    """A message prefixed with its place, in the form that editors can jump to."""
    return f"{path}: {message}" if line is None else f"{path}:{line}: {message}"


def quoted(text: str) -> str:
    """Text from a file, escaped and cut short for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
