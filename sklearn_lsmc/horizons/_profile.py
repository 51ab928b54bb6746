"""A risk figure at every date, with its error."""

import pandas as pd

from .._utils.parallel import root_seed
from .._utils.typing import Data, Seed
from ..exercise._sampling import by_label
from ..measures import RiskMeasure
from ._paths import check_discount
from ._regressor import PathRegressor
from ._source import uncertain_path_values
from ._walk import Walk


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
        The fitted model.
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
    walk = Walk(model, states, exercise_values, physical=physical)
    values = uncertain_path_values(walk, states, scenario_weight)
    if discount is not None:
        values *= check_discount(by_label(discount, states, per_date=True), walk.states)
    return values.estimate(measure, confidence=confidence)
