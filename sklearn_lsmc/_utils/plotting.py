"""What the displays share. Matplotlib is imported only when something is drawn."""

import textwrap
from typing import Any, Self

import numpy as np

from .extras import require
from .typing import Array

#: About this many characters fit along the narrowest axes that the library draws.
_AXIS_WIDTH = 42
#: A name of this many characters leaves room for the bars beside it, and fits along a short axis.
LONGEST_NAME = 28
#: Numbers are abbreviated from a million on.
_SUFFIXES = (1e12, "tn"), (1e9, "bn"), (1e6, "m")


class Display:
    """The base class of displays, which hold what they show and define ``_draw``."""

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on, one for each panel. If None, a new figure is created.

        Returns
        -------
        self
            The display.
        """
        self.ax_ = self._draw(ax)
        self.figure_ = np.ravel(self.ax_)[0].figure
        return self

    def _draw(self, ax: Any) -> Any:
        """Draw on ``get_axes(ax)``, and return those axes."""
        raise NotImplementedError


def get_axes(ax: Any, count: int = 1) -> Any:
    """Return the given axes, or create them. If ``count`` is above one, they are in an array."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold {count} axes; got {np.size(ax)}.")
        return np.ravel(ax) if count > 1 else np.ravel(ax)[0]
    plt = require("matplotlib.pyplot", "plot")
    size = (6.4, 4.2) if count == 1 else (4.0 * count, 3.8)
    return plt.subplots(1, count, figsize=size, layout="constrained")[1]


def draw_band(ax: Any, grid: Array, band: Array, line: Any, label: str | None) -> None:
    """Shade a band in the colour of its line."""
    ax.fill_between(grid, *band, color=line.get_color(), alpha=0.18, linewidth=0, label=label)


def literal(text: Any) -> str:
    """Escape dollar signs, so that Matplotlib does not typeset a name as mathematics."""
    return str(text).replace("$", r"\$")


def shortened(name: Any, length: int = LONGEST_NAME) -> str:
    """Remove the middle of a long name, since similar names tend to differ at the ends."""
    text = " ".join(str(name).split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def axis_label(name: Any, width: int = _AXIS_WIDTH) -> str:
    """Wrap a name onto at most two short lines."""
    text = shortened(name, 2 * width)
    lines = textwrap.wrap(text, width)
    return literal("\n".join(lines if len(lines) <= 2 else [text[:width], text[width:]]))


def space_ticks(ax: Any, which: str = "xy") -> None:
    """Label the ticks of linear axes without an offset, and use only as many ticks as fit."""
    for axis in (getattr(ax, f"{name}axis") for name in which):
        if axis.get_scale() != "linear":
            continue
        axis.set_major_formatter(lambda value, _, axis=axis: _tick_label(axis, value))
        if axis is ax.xaxis:
            longest = max(len(_tick_label(axis, tick)) for tick in axis.get_majorticklocs())
            ax.locator_params(axis="x", nbins=int(np.clip(_AXIS_WIDTH // (longest + 3), 2, 8)))


def _tick_label(axis: Any, value: float) -> str:
    largest = np.abs(axis.get_view_interval()).max()
    unit, suffix = next((pair for pair in _SUFFIXES if largest >= pair[0]), (1.0, ""))
    if np.isclose(value / largest, 0):
        return "0"
    return f"{value / unit:,.12g}{suffix}".replace("-", "\N{MINUS SIGN}")
