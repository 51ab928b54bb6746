"""Axes for the displays. Matplotlib is imported only when something is drawn."""

from typing import Any

import numpy as np

from .extras import require


def get_axes(ax: Any, count: int = 1) -> Any:
    """Return the given axes, or create them. If ``count`` is above one, they are in an array."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold {count} axes; got {np.size(ax)}.")
        return np.ravel(ax) if count > 1 else np.ravel(ax)[0]
    plt = require("matplotlib.pyplot", "plot")
    size = (6.4, 4.2) if count == 1 else (4.0 * count, 3.8)
    return plt.subplots(1, count, figsize=size, layout="constrained")[1]


def literal(text: Any) -> str:
    """Escape dollar signs, so that Matplotlib does not typeset a name as mathematics."""
    return str(text).replace("$", r"\$")
