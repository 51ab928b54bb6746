"""A risk figure at every date, with its error, and a plot of it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.parallel import root_seed
from .._utils.plotting import Display, get_axes, literal
from .._utils.typing import Data, Seed
from .._validation.learners import best_of
from ..measures import RiskMeasure
from ._paths import check_discount
from ._regressor import PathRegressor
from ._walk import Walk, uncertain_path_values


def risk_profile(
    model: PathRegressor,
    states: Data,
    measure: RiskMeasure,
    *,
    exercise_values: Data = None,
    scenario_weight: Data = None,
    confidence: float = 0.95,
    random_state: Seed = None,
    physical: bool = False,
    discount: Data = None,
) -> pd.DataFrame:
    """Compute a risk figure of the portfolio's value at every date.

    ``ExpectedExcess(0)`` gives the expected exposure, and ``ValueAtRisk(0.975)`` the potential
    future exposure. This is short for ``estimate`` of :meth:`PathRegressor.uncertain_values`, which
    also nets several fits and allows for collateral.

    Parameters
    ----------
    model : PathRegressor
        The fitted model, or a fitted search over such models.
    states : array-like of shape (n_paths, n_dates, n_features) or (n_paths, n_dates)
        Independent paths, usually real-world ones.
    measure : RiskMeasure
        The figure to compute at each date.
    exercise_values : array-like of shape (n_paths, n_dates), default=None
        What stopping pays on these paths. It is needed if the fit had early exercise.
    scenario_weight : array-like of shape (n_paths,), default=None
        Each path's probability, up to a factor.
    confidence : float, default=0.95
        The level of each date's interval.
    random_state : int, RandomState or Generator, default=None
        It has no effect, because the same paths always give the same result.
    physical : bool, default=False
        Whether exercise delivers the underlying. See :meth:`PathRegressor.predict`.
    discount : array-like of shape (n_dates,) or (n_paths, n_dates), default=None
        Discount factors for these paths, if you want a profile in today's money.

    Returns
    -------
    DataFrame
        One row per date, with the ``figure``, its ``std_error``, and the ``low`` and ``high`` ends
        of its interval.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lsmc import ExpectedExcess
    >>> z = np.random.default_rng(0).normal(size=(4_096, 4))
    >>> spots = 100 * np.exp(np.cumsum(0.1 * z - 0.005, axis=1))
    >>> forward = PathRegressor().fit(spots, (spots - 100) * [0, 0, 0, 1], shocks=z)
    >>> risk_profile(forward, spots, ExpectedExcess(0))["figure"].round().tolist()
    [4.0, 6.0, 7.0, 0.0]
    """
    root_seed(random_state)
    walk = Walk(best_of(model), states, exercise_values, physical=physical)
    values = uncertain_path_values(walk, states, scenario_weight)
    if discount is not None:
        values *= check_discount(discount, walk.states, states)
    return values.estimate(measure, confidence=confidence)


@dataclass(eq=False, repr=False)
class ProfileDisplay(Display):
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
            Where to draw. None makes a new figure. Pass the same axes to compare profiles.
        **options
            Further arguments of :func:`risk_profile`, such as ``exercise_values``.

        Returns
        -------
        ProfileDisplay
            The drawn display.
        """
        return cls(risk_profile(model, states, measure, **options), times, name).plot(ax)

    def _draw(self, ax: Any) -> Any:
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
        return ax
