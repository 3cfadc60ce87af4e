"""Numbers as model files spell them."""

import math
import re

from fnipm_jax.files.errors import LineError, quoted

INFINITY = 1e20
"""In an LP file, a magnitude from here up stands for infinity."""

# Fortran writes D for a double's exponent, and no letter at all before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[dD]([+-]?\d+)|([+-]\d{3}))", re.ASCII)
_COMMA = re.compile(r"[+-]?\d[\d.]*,\d")


def number(word: str) -> float:
    """The value of a word, which may be infinite but is never NaN."""
    try:
        value = float(word)
    except ValueError:
        if match := _FORTRAN.fullmatch(word):
            return float(f"{match[1]}e{match[2] or match[3]}")
    else:
        if not math.isnan(value) and "_" not in word:
            return value
    hint = ": write a decimal point, and no thousands separator" if _COMMA.match(word) else ""
    raise LineError(f"{quoted(word)} is not a number{hint}")


def is_number(word: str) -> bool:
    """Whether `number` accepts the word."""
    try:
        number(word)
    except LineError:
        return False
    return True


def bound(word: str) -> float:
    """A number that is infinite from `INFINITY` up."""
    value = number(word)
    return value if abs(value) < INFINITY else math.copysign(math.inf, value)


def coefficient(word: str, infinity: float = INFINITY) -> float:
    """A number whose magnitude is below `infinity`."""
    value = number(word)
    if abs(value) >= infinity:
        raise LineError(f"{quoted(word)} counts as infinite, but a coefficient must be finite")
    return value


def integer(word: str, what: str) -> int:
    """A whole number, also when written as `2.0`. `what` names it in the error."""
    value = number(word)
    if not value.is_integer():
        raise LineError(f"{what} must be a whole number, not {quoted(word)}")
    return int(value)
