"""Formatting numbers and lists for the report."""

import math


def amount(value: float, precision: float | None = None) -> str:
    """Format a number, rounded at the second significant digit of ``precision``.

    Without a precision, the number is rounded to three significant digits.
    """
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    unit = precision / 10 if precision and math.isfinite(precision) else abs(value) / 100
    unit = max(unit, abs(value) * 1e-7)
    decimals = -math.floor(math.log10(unit)) if unit else 0
    if decimals > 9 or abs(value) >= 1e15:
        return f"{value:.3g}"
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"


def percent(part: float, whole: float) -> str:
    """Write the size of ``part`` as a share of ``whole``, which may be zero."""
    if not whole:
        return "an unbounded share" if part else "0.0%"
    return f"{abs(part / whole):,.1%}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 round" or "1,200 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: list[str]) -> str:
    """Join words as in a sentence."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
