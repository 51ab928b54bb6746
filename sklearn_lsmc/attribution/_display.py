"""A waterfall chart of the contributions to a risk figure."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.plotting import get_axes, literal
from .._utils.typing import Data
from ..measures import RiskMeasure
from ._contributions import risk_contributions

#: The most bars, and the most characters in a name, that are readable at the default figure size.
_MOST_BARS, _LONGEST_NAME = 14, 28


@dataclass(eq=False, repr=False)
class ContributionDisplay:
    """A waterfall chart of the factors' contributions to a risk figure, with the largest first.

    Parameters
    ----------
    contributions : DataFrame
        The result of :func:`risk_contributions`.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> X = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> display = ContributionDisplay.from_estimator(lambda X: X @ [3, 4], X, ValueAtRisk())
    """

    contributions: pd.DataFrame

    @classmethod
    def from_estimator(
        cls, proxy: Any, scenarios: Data, measure: RiskMeasure, *, ax: Any = None, **options: Any
    ) -> Self:
        """Compute and plot the factors' contributions to a proxy's risk figure.

        Parameters
        ----------
        proxy, scenarios, measure
            As in :func:`risk_contributions`.
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.
        **options
            Passed to :func:`risk_contributions`.

        Returns
        -------
        ContributionDisplay
            The drawn display.
        """
        return cls(risk_contributions(proxy, scenarios, measure, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on. If None, a new figure is created.

        Returns
        -------
        self
            The display.
        """
        ax = get_axes(ax)
        parts = self.contributions["contribution"].sort_values(key=np.abs, ascending=False)
        names, steps = [_shortened(str(name)) for name in parts.index], parts.to_numpy()
        if len(steps) > _MOST_BARS:
            kept = _MOST_BARS - 1
            names = [*names[:kept], f"{len(steps) - kept} others"]
            steps = np.append(steps[:kept], steps[kept:].sum())
        total, starts = steps.sum(), np.cumsum(steps) - steps
        colours = ["C0" if step * total >= 0 else "C2" for step in steps]
        places = np.arange(len(steps) + 1)
        ax.barh(places, [*steps, total], left=[*starts, 0], color=[*colours, "0.25"])
        for place, start, step in zip(places, [*starts, 0], [*steps, total], strict=True):
            text = f"{step:,.0f}" if abs(step) >= 1_000 else f"{step:.3g}"
            end = max(start, start + step)
            ax.annotate(text, (end, place), (3, 0), textcoords="offset points", va="center")
        ax.set_yticks(places, [*map(literal, names), "Total"])
        ax.use_sticky_edges = False
        ax.margins(x=0.17)
        ax.set(xlabel="Change in value from the base scenario", ylim=(len(steps) + 0.6, -0.6))
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
