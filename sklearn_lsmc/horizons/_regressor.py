"""A portfolio's value at every date along a path."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from .._utils.parallel import root_seed
from .._utils.storable import Saveable
from .._utils.typing import Array, Data, Seed
from .._validation.learners import check_learner, quiet_values
from ._fitting import BackwardFit
from ._paths import Paths
from ._walk import Walk

_PATH_ARGUMENTS = "states", "cash_flows", "exercise_values", "exercise_dates", "discount", "shocks"


class PathRegressor(Saveable, BaseEstimator):
    """Learn a portfolio's value at every date from simulated paths.

    The fit goes backward through the dates. At each one it regresses what a path is paid later on
    the path's state. The fitted model then values any paths, such as real-world ones, for
    :func:`risk_profile` and :func:`project_capital`.

    Parameters
    ----------
    estimator : regressor, default=None
        The regression at each date. The default is a smooth spline in each state variable and in
        directions that it learns, and suits up to about ten variables.
    n_jobs : int, default=None
        The number of joblib workers that value the dates of new paths. The fit itself has to take
        one date after another.
    random_state : int, RandomState or Generator, default=None
        Seeds the search for directions, and any ``estimator`` that has no seed of its own.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    estimators_ : list of length n_dates
        Each date's proxy for the value of everything after that date, if the holder does not stop
        there. Where the states or the values are all the same, it is a constant.
    exercise_dates_ : ndarray of int
        The dates at which the fitted rule may stop. From 1,000 paths on, stopping early must beat
        waiting by three standard errors. Otherwise only the last exercise date is kept.
    data_min_, data_max_ : ndarray of shape (n_dates, n_features)
        The range of the fitting paths.
    n_paths_ : int
        The number of fitting paths.

    Examples
    --------
    A call with a strike of 100 expires after four quarters.

    >>> z = np.random.default_rng(0).normal(size=(4_096, 4))
    >>> spots = 100 * np.exp(np.cumsum(0.1 * z - 0.005, axis=1))
    >>> cash_flows = np.maximum(spots - 100, 0) * [0, 0, 0, 1]
    >>> model = PathRegressor(random_state=0).fit(spots, cash_flows, shocks=z)
    >>> model.predict([[100, 100, 100, 100]]).round(1)
    array([[6.9, 5.6, 4. , 0. ]])
    """

    _saved = ("estimators_", "exercise_dates_", "_references", "_bounds", "n_paths_")

    # The paths are the data, and not metadata for scikit-learn to route.
    __metadata_request__fit = dict.fromkeys(_PATH_ARGUMENTS, UNUSED)
    __metadata_request__predict = dict.fromkeys(("states", "exercise_values", "physical"), UNUSED)

    def __init__(
        self,
        estimator: Any = None,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        states: Data,
        cash_flows: Data = None,
        *,
        exercise_values: Data = None,
        exercise_dates: Data = None,
        discount: Data = None,
        shocks: Data = None,
    ) -> Self:
        """Fit every date. All amounts are the holder's, in the money of their own date.

        Parameters
        ----------
        states : array-like of shape (n_paths, n_dates, n_features) or (n_paths, n_dates)
            Paths under the pricing measure. The state at a date must hold all that is known then
            and matters later, such as a running average or a rate that is already fixed.
        cash_flows : array-like of shape (n_paths, n_dates), default=None
            What is paid at each date, if the holder has not stopped at an earlier one.
        exercise_values : array-like of shape (n_paths, n_dates), default=None
            What the holder gets for stopping at each date, in place of all later cash flows.
        exercise_dates : array-like of int, default=None
            The positions of the dates at which the holder may stop. None means all of them.
        discount : array-like of shape (n_dates,) or (n_paths, n_dates), default=None
            Today's value of one unit paid at each date. None means no discounting.
        shocks : array-like of shape (n_paths, n_dates, n_shocks), default=None
            The independent standard normal numbers of the step that led to each date. They remove
            most of the noise. Those of the first date are not used.

        Returns
        -------
        self
            The fitted model.
        """
        check_learner(self.estimator, "estimator", "predict")
        paths = Paths.of(states, cash_flows, exercise_values, exercise_dates, discount, shocks)
        seed = root_seed(self.random_state)
        fit = BackwardFit(paths, self.estimator, seed)
        if not fit.run(self.verbose):
            paths = replace(paths, exercise_dates=paths.exercise_dates[-1:])
            fit = BackwardFit(paths, self.estimator, seed)
            fit.run(self.verbose)
        self.estimators_, self.exercise_dates_ = fit.estimators, paths.exercise_dates
        self._references = None if self.estimator is None else fit.references
        self._bounds = fit.bounds
        self.n_paths_, _, self.n_features_in_ = paths.states.shape
        self.data_min_, self.data_max_ = paths.states.min(axis=0), paths.states.max(axis=0)
        return self

    def predict(
        self, states: Data, exercise_values: Data = None, *, physical: bool = False
    ) -> Array:
        """Return the value of what is paid after each date.

        With early exercise, a path follows the fitted rule. It is worth the exercise value at the
        date where it stops, and nothing afterwards.

        Parameters
        ----------
        states : array-like of shape (n_paths, n_dates, n_features) or (n_paths, n_dates)
            Any paths on the dates of the fit, usually real-world ones.
        exercise_values : array-like of shape (n_paths, n_dates), default=None
            What stopping pays on these paths. It is needed if the fit had early exercise.
        physical : bool, default=False
            Whether exercise delivers the underlying, such as a swap. A path that has stopped is
            then worth its ``exercise_values`` at the later dates too, so these must be the
            underlying's values at every date, including the negative ones.

        Returns
        -------
        ndarray of shape (n_paths, n_dates)
            The values, in the money of each date.
        """
        walk = Walk(self, states, exercise_values, physical=physical)
        values = np.empty(walk.states.shape[:2])
        for date, (own,) in enumerate(walk):
            values[:, date] = own
        walk.warn_if_extrapolated()
        return values

    def stopping_dates(self, states: Data, exercise_values: Data) -> Array:
        """Return the date at which the fitted rule stops each path.

        Parameters
        ----------
        states, exercise_values
            As in :meth:`predict`.

        Returns
        -------
        ndarray of int, of shape (n_paths,)
            The position of the date, or ``n_dates`` for a path that never stops.
        """
        walk = Walk(self, states, exercise_values)
        for _ in walk:
            pass
        walk.warn_if_extrapolated()
        return walk.stopping_dates[0]

    def holding_values(self, date: int, X: Array, with_errors: bool = False) -> Array:
        """Return the value of holding on in checked states, as the first row of a matrix.

        ``with_errors`` adds rows that scatter about the first as its error does. They come from
        the default regression, so they also show the bias of any other.

        :meta private:
        """
        model = self.estimators_[date]
        if with_errors and self._references is None:
            return model.with_alternatives(X).clip(*self._bounds[date])
        values = quiet_values(model, X, "the estimator")[None]
        if with_errors and self._references is not None:
            values = np.vstack([values, self._references[date].with_alternatives(X)[1:]])
        return values.clip(*self._bounds[date])

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take the fitted state from a proxy file."""
        super().set_state(state)
        if {len(self.estimators_), len(self._bounds)} != {len(self.data_min_)}:
            raise ValueError("its dates do not match")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
