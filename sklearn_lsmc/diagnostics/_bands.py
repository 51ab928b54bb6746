"""Error bands for proxies that can sample from their posterior distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._uncertainty.expressions import each_draw, of_proxy
from .._utils.typing import Array, Data
from .._validation.learners import last_stage


def posterior_band(proxy: Any, X: Data, summary: Callable[[Array], Array]) -> Array | None:
    """Return the 2.5% and 97.5% quantiles of ``summary(draw)``, or None without ``sample_y``."""
    if not hasattr(last_stage(proxy, X)[0], "sample_y"):
        return None
    draws = each_draw(of_proxy(proxy, X, seed=0), np.arange(len(X)))
    return np.quantile([summary(draw) for draw in draws], [0.025, 0.975], axis=0)


def draw_band(ax: Any, grid: Array, band: Array, line: Any, label: str | None) -> None:
    """Shade a band in the colour of its line."""
    ax.fill_between(grid, *band, color=line.get_color(), alpha=0.18, linewidth=0, label=label)
