"""Keep axes readable when names are long or numbers are large."""

import math
import textwrap
from functools import partial
from typing import Any

import numpy as np

from .._utils.plotting import literal

#: A label of this many characters fits the narrowest axes that the library draws.
_LABEL_WIDTH = 40
#: About this many characters of tick labels, with their gaps, fit along the same axes.
_TICK_ROOM = 44
#: Numbers are abbreviated from a million on.
_SUFFIXES = (1e12, "tn"), (1e9, "bn"), (1e6, "m")


def shortened(name: Any, length: int) -> str:
    """Remove the middle of a long name, since similar names tend to differ at the ends."""
    text = " ".join(str(name).split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def axis_label(name: Any, n_lines: int = 2, width: int = _LABEL_WIDTH) -> str:
    """Wrap a name onto at most ``n_lines`` short lines."""
    text = shortened(name, n_lines * width)
    lines = textwrap.wrap(text, width)
    if len(lines) > n_lines:
        lines = [text[start : start + width] for start in range(0, len(text), width)]
    return literal("\n".join(lines))


def space_ticks(ax: Any, which: str = "xy") -> None:
    """Label the ticks of linear axes without an offset, and use only as many ticks as fit."""
    for name in which:
        axis = getattr(ax, f"{name}axis")
        if axis.get_scale() != "linear":
            continue
        write = partial(_tick_label, axis)
        axis.set_major_formatter(lambda value, _, write=write: write(value))
        if name == "x":
            longest = max(len(write(tick)) for tick in axis.get_majorticklocs())
            ax.locator_params(axis="x", nbins=int(np.clip(_TICK_ROOM // (longest + 3), 2, 8)))


def _tick_label(axis: Any, value: float) -> str:
    ticks = axis.get_majorticklocs()
    largest = np.abs(ticks).max(initial=0)
    if len(ticks) < 2 or not 1e-5 < largest < 1e15:
        return f"{value:.6g}"
    unit, suffix = next((pair for pair in _SUFFIXES if largest >= pair[0]), (1.0, ""))
    step = abs(ticks[1] - ticks[0]) / unit
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    decimals += not math.isclose(round(step, decimals), step, rel_tol=1e-3)  # A step such as 2.5
    rounded = round(value / unit, decimals)
    return f"{rounded:,.{decimals}f}{suffix}".replace("-", "\N{MINUS SIGN}") if rounded else "0"
