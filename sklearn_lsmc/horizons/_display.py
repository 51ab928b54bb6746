"""A picture of a risk profile."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.plotting import get_axes, literal
from .._utils.typing import Data
from ..measures import RiskMeasure
from ._profile import risk_profile
from ._regressor import PathRegressor


@dataclass(eq=False, repr=False)
class ProfileDisplay:
    """A risk figure by date, with its interval as a band.

    Parameters
    ----------
    profile : DataFrame
        The result of :func:`risk_profile`.
    times : array-like of shape (n_dates,), default=None
        The dates, as numbers or as calendar dates. None uses the profile's index.
    name : str, default=None
        The label in the legend. None describes the measure.

    Attributes
    ----------
    line_, band_
        The figure's line, and the interval's band.
    ax_, figure_
        The matplotlib axes, and their figure.

    Examples
    --------
    >>> from sklearn_lsmc import ExpectedExcess
    >>> walks = np.random.default_rng(0).normal(size=(2_000, 4)).cumsum(axis=1)
    >>> model = PathRegressor().fit(walks, walks)
    >>> display = ProfileDisplay.from_estimator(model, walks, ExpectedExcess(0))
    """

    profile: pd.DataFrame
    times: Data = None
    name: str | None = None

    @classmethod
    def from_estimator(
        cls,
        model: PathRegressor,
        states: Data,
        measure: RiskMeasure,
        *,
        times: Data = None,
        name: str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Compute a profile and draw it.

        Parameters
        ----------
        model, states, measure
            As in :func:`risk_profile`.
        times, name
            As in the class.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.
        **options
            Further arguments of :func:`risk_profile`, such as ``exercise_values``.

        Returns
        -------
        ProfileDisplay
            The drawn display.
        """
        return cls(risk_profile(model, states, measure, **options), times, name).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure. Pass the same axes to compare profiles.

        Returns
        -------
        self
            The display.
        """
        profile = self.profile
        times = np.asarray(profile.index if self.times is None else self.times)
        if times.shape != (len(profile),):
            raise ValueError(f"times must have {len(profile)} entries; got shape {times.shape}.")
        ax = get_axes(ax)
        name = profile.attrs.get("measure", "figure") if self.name is None else self.name
        (self.line_,) = ax.plot(times, profile["figure"], label=literal(name))
        style = {"color": self.line_.get_color(), "alpha": 0.25, "linewidth": 0}
        self.band_ = ax.fill_between(times, profile["low"], profile["high"], **style)
        ax.set(xlabel="Date", ylabel="Risk figure")
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
