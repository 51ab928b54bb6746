"""A risk figure at every date, with its error."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from .._uncertainty.sampling import error_of_sampling
from .._utils.parallel import root_seed
from .._utils.typing import Array, Data, Seed
from .._utils.warnings import warn
from .._validation.data import check_raw_weights
from .._validation.parameters import check_probability
from ..measures import LevelMeasure, RiskMeasure, check_measure, describe
from ._date_regressor import N_ALTERNATIVES
from ._paths import check_discount
from ._regressor import PathRegressor
from ._walk import Walk

#: A standard error from fewer paths in the tail than this cannot be trusted.
_FEWEST_IN_TAIL = 10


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
    future exposure. The error covers the sampling of these paths, the noise of the regressions,
    and the effect of that noise on the exercise rule.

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
        Seeds the resampling that gives the error of a measure of your own.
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
    >>> from sklearn_lsmc import ExpectedExcess
    >>> z = np.random.default_rng(0).normal(size=(4_096, 4))
    >>> spots = 100 * np.exp(np.cumsum(0.1 * z - 0.005, axis=1))
    >>> forward = PathRegressor().fit(spots, (spots - 100) * [0, 0, 0, 1], shocks=z)
    >>> risk_profile(forward, spots, ExpectedExcess(0))["figure"].round().tolist()
    [4.0, 6.0, 7.0, 0.0]
    """
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    walk = Walk(model, states, exercise_values, physical=physical, with_errors=True)
    n_paths, seed = len(walk.states), root_seed(random_state)
    weights = check_raw_weights(scenario_weight, n_paths, "scenario_weight")
    masses = np.ones(n_paths) if weights is None else weights
    discount = check_discount(discount, walk.states)
    rows = []
    for date, values in enumerate(walk):
        values *= discount[:, date]
        rows.append(_figure_and_errors(measure, values, weights, seed))
        beyond = measure.sign * (values[0] - measure.tail_start(values[0], weights)) > 0
        walk.judge(date, masses * beyond)
    walk.warn_if_extrapolated()
    if isinstance(measure, LevelMeasure) and (1 - measure.level) * n_paths < _FEWEST_IN_TAIL - 1e-9:
        warn(
            f"Fewer than {_FEWEST_IN_TAIL} of these {n_paths:,} paths lie in the tail, so neither "
            "the figures nor their errors are reliable. Use more paths."
        )

    figure, of_paths, of_fit = np.transpose(rows)
    # The fit's error is itself estimated, from a few alternatives.
    normal = stats.norm.ppf((1 + confidence) / 2)
    student = stats.t.ppf((1 + confidence) / 2, N_ALTERNATIVES - 1)
    half_width = np.hypot(normal * of_paths, student * of_fit)
    low, high = np.clip([figure - half_width, figure + half_width], *measure.bounds)
    columns = {"figure": figure, "std_error": np.hypot(of_paths, of_fit), "low": low, "high": high}
    profile = pd.DataFrame(columns).rename_axis("date")
    profile.attrs["measure"] = describe(measure)
    return profile


def _figure_and_errors(
    measure: RiskMeasure, values: Array, weights: Array | None, seed: np.random.SeedSequence
) -> tuple[float, float, float]:
    """Return the figure of the first row, its error from the paths, and that from the fit."""
    figure, *others = (measure.figure(row, weights) for row in values)
    of_paths = error_of_sampling(measure, values[0], weights, seed) if np.ptp(values[0]) else 0.0
    return figure, of_paths, math.sqrt(np.mean(np.square(np.subtract(others, figure))))
