"""Checks of constructor arguments, which may also come from bytes that someone else wrote."""

import numbers

from streamsketch.core.errors import SketchError

MAX_MEMORY_BYTES = 4 << 30
_REAL = (float, numbers.Real)  # the first is far quicker to check


def whole(name: str, value: object, least: int, most: int = 2**62) -> int:
    if type(value) is int and least <= value <= most:  # the abstract types are slow to check
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise SketchError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def real(name: str, value: object, least: float, most: float) -> float:
    if type(value) is float and least <= value <= most:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < least or not value <= most:
        raise SketchError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def fraction(name: str, value: object) -> float:
    if not isinstance(value, _REAL) or value < 1e-12 or not value < 1:
        raise SketchError(f"{name} must be at least 1e-12 and below 1, not {value!r}")
    return float(value)


def weight_of_share(share: object, total: int) -> int:
    """The least whole weight, and at least 1, that is `share` of the total."""
    if not isinstance(share, _REAL) or not 0 <= float(share) <= 1:
        raise SketchError(f"share must be from 0 to 1, not {share!r}")
    # Read as a decimal: the float 0.1 is a little more than a tenth.
    digits, _, exponent = repr(float(share)).partition("e")
    units, _, decimals = digits.partition(".")
    denominator: int = 10 ** (len(decimals) - int(exponent or 0))
    return max(-(-int(units + decimals) * int(total) // denominator), 1)


def hash_seed(value: object) -> int:
    return whole("seed", value, 0, 2**64 - 1)


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:,.1f} TiB"
