"""Formatting numbers and lists for the report."""

import math


class Shown(str):
    """A number as a page shows it. A workbook gets the number itself, and any standard error."""

    numbers: tuple[float, ...]

    @classmethod
    def of(cls, text: str, *numbers: float) -> "Shown":
        """Attach numbers to their text."""
        shown = cls(text)
        shown.numbers = numbers
        return shown


def whole(count: float) -> Shown:
    """Format a count."""
    return Shown.of(f"{count:,.0f}", count)


def with_error(value: float, std_error: float, precision: float) -> Shown:
    """Format an amount and its standard error."""
    text = f"{amount(value, precision)} ± {amount(std_error, precision)}"
    return Shown.of(text, value, std_error)


def ratio(value: float, std_error: float) -> str:
    """Format a ratio and its standard error in percent. NaN gives an empty text."""
    shown, error = (amount(100 * each, 100 * std_error) for each in (value, std_error))
    return shown and Shown.of(f"{shown}% ± {error}%", value, std_error)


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
        return Shown.of(f"{value:.3g}", value)
    return Shown.of(f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}", value)


def percent(part: float, total: float) -> str:
    """Write the size of ``part`` as a share of ``total``, which may be zero."""
    if not total:
        return "an unbounded share" if part else "0.0%"
    return Shown.of(f"{abs(part / total):,.1%}", abs(part / total))


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 round" or "1,200 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: list[str]) -> str:
    """Join words as in a sentence."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
