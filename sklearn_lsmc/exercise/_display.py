"""A plot of the exercise boundary of a fitted rule."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._utils.plotting import get_axes, literal
from .._utils.typing import Array
from ._bounds import PriceBounds

#: About this many points are drawn at most, in total and per date. More would only overlap, and
#: make the figure slow to draw.
_MOST_DOTS, _MOST_DOTS_PER_DATE = 12_000, 500


@dataclass(eq=False, repr=False)
class ExerciseBoundaryDisplay:
    """A plot of the exercise boundary, with simulated states coloured by the rule's decision.

    Parameters
    ----------
    levels, exercised : ndarray of shape (n_dates, n_paths)
        The first feature of each state, and whether the rule stops there.
    feature_name : str, default="First feature"
        The name of that feature, which labels the vertical axis.

    Attributes
    ----------
    boundary_ : ndarray of shape (n_dates,)
        At each date, the value of the first feature that best separates exercising from holding. It
        is NaN if all paths make the same decision. With several features, the true boundary is a
        surface, so the colours overlap.
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc.exercise import price_bounds
    >>> from sklearn_lsmc.simulators import BermudanOptionSimulator
    >>> bounds = price_bounds(BermudanOptionSimulator(n_dates=4), n_paths=1_024, random_state=0)
    >>> display = ExerciseBoundaryDisplay.from_bounds(bounds, feature_name="Spot")
    """

    levels: Array
    exercised: Array
    feature_name: str = "First feature"

    @classmethod
    def from_bounds(
        cls, bounds: PriceBounds, *, feature_name: str = "First feature", ax: Any = None
    ) -> Self:
        """Plot the exercise rule that gave the lower bound of :func:`price_bounds`.

        Parameters
        ----------
        bounds : PriceBounds
            The result of :func:`price_bounds`, for two dates or more.
        feature_name : str, default="First feature"
            The name of the problem's first feature.
        ax : matplotlib axes, default=None
            The axes to draw on. None creates a new figure.

        Returns
        -------
        ExerciseBoundaryDisplay
            The drawn display.
        """
        if not len(bounds.levels):
            raise ValueError(
                "These bounds are for a problem with one date, which has no early exercise and no "
                "boundary to draw. The display needs at least two dates."
            )
        return cls(bounds.levels, bounds.exercised, feature_name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on. None creates a new figure.

        Returns
        -------
        self
            The display.
        """
        ax, dates = get_axes(ax), np.arange(len(self.levels))
        self.boundary_ = np.array(list(map(_separating_level, self.levels, self.exercised)))
        shown = slice(min(_MOST_DOTS // len(dates), _MOST_DOTS_PER_DATE) + 1)
        levels, stops = self.levels[:, shown], self.exercised[:, shown]
        places = dates[:, None] + np.linspace(-0.3, 0.3, levels.shape[1])
        for chosen, label in ((~stops, "hold"), (stops, "exercise")):
            ax.plot(places[chosen], levels[chosen], ".", ms=2, alpha=0.5, label=label)
        ax.plot(dates, self.boundary_, "k.-", label="boundary")
        ax.set(xlabel="Exercise date", ylabel=literal(self.feature_name))
        ax.locator_params(axis="x", integer=True)
        ax.legend(markerscale=3, loc="upper left")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _separating_level(levels: Array, exercised: Array) -> float:
    """Return the threshold that misclassifies the fewest exercise decisions."""
    if exercised.all() or not exercised.any():
        return np.nan
    order = np.argsort(levels)
    stops_below = levels[exercised].mean() < levels[~exercised].mean()
    score = np.cumsum(np.where(exercised[order] == stops_below, 1, -1))[:-1]
    return float(levels[order][score.argmax() : score.argmax() + 2].mean())
