"""A portfolio's value at every date along a path."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from .._uncertainty.values import UncertainValues
from .._utils.parallel import root_seed, single_thread
from .._utils.storable import Saveable
from .._utils.typing import Array, Data, Seed
from .._utils.warnings import DataWarning, inner_step, warn
from .._validation.frames import column_names
from .._validation.learners import check_learner, quiet_values
from ._date_regressor import DateRegressor
from ._fitting import BackwardFit, fit_paths
from ._paths import N_FOLDS, FittingPaths
from ._walk import Walk, check_new_states, uncertain_path_values

#: If it is unclear whether early exercise pays, this many of the alternative fits take the other
#: view. That is the fewest for which a 95% interval reaches their figure with some room to spare.
_N_RIVALS = 5
#: The states and the cash flows are X and y. A search that routes metadata passes on the rest.
_REQUESTS = dict.fromkeys(("states", "cash_flows"), UNUSED) | dict.fromkeys(
    ("exercise_values", "exercise_dates", "discount", "shocks", "martingales", "groups"), True
)


class PathRegressor(Saveable, BaseEstimator):
    """Learn a portfolio's value at every date from simulated paths.

    The fit goes backward through the dates. At each one it regresses what a path is paid later on
    the path's state. The fitted model then values any paths, such as real-world ones, for
    :meth:`uncertain_values`, :func:`risk_profile` and :func:`project_capital`.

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
        The dates at which the fitted rule may stop. From 1,000 paths on, the paths must show that
        stopping early pays. Otherwise only the last exercise date is kept.
    disputed_dates_ : ndarray of int
        The early exercise dates, if the paths leave in doubt whether stopping pays, and otherwise
        none. Error bars then cover both answers.
    date_names_ : list of str or None
        The columns of ``states`` as text, if it was a data frame. A frame of new paths must not
        have them in another order.
    data_min_, data_max_ : ndarray of shape (n_dates, n_features)
        The range of the fitting paths.
    n_paths_ : int
        The number of distinct fitting paths.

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

    _saved = (
        "disputed_dates_",
        "date_names_",
        "_rivals",
        "_discount",
        "_offered_dates",
        "_has_cash_flows",
        "_unseen_value",
        "estimators_",
        "exercise_dates_",
        "_references",
        "_bounds",
        "n_paths_",
    )

    # Older models lack some of these attributes, and use these defaults.
    disputed_dates_: Array = np.empty(0, int)
    date_names_: list[str] | None = None
    _rivals: list[Any] | None = None
    _discount: Array | None = None
    _offered_dates: Array | None = None
    _has_cash_flows = False
    _unseen_value = 0.0

    __metadata_request__fit = __metadata_request__score = _REQUESTS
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
        martingales: Data = None,
        groups: Data = None,
    ) -> Self:
        """Fit every date. All amounts are the holder's, in the money of their own date.

        If ``states`` is a data frame, frames with the same labels are paired with it by label.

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
        martingales : array-like of shape (n_paths, n_dates, n_martingales), default=None
            Quantities whose expected change over each step is zero, such as prices times the
            discount factor. They remove much of the noise if the shocks are not available.
        groups : array-like of shape (n_paths,), default=None
            A label that is shared by paths that are not independent, such as an antithetic pair.
            There must be at least 16 groups.

        Returns
        -------
        self
            The fitted model.
        """
        check_learner(self.estimator, "estimator", "predict")
        paths = FittingPaths.of(
            states,
            cash_flows,
            exercise_values=exercise_values,
            exercise_dates=exercise_dates,
            discount=discount,
            shocks=shocks,
            martingales=martingales,
            groups=groups,
        )
        fits = fit_paths(paths, self.estimator, root_seed(self.random_state), self.verbose)
        fit, self._references, self._rivals, self.disputed_dates_ = fits
        self.estimators_, self.exercise_dates_ = fit.estimators, fit.paths.exercise_dates
        self._bounds = fit.bounds
        # A payment that none of n paths gets may have a chance of 3 / n. Alternatives of this size
        # and of either sign make the 95% interval of an exposure reach that far.
        self._unseen_value = 2 * paths.typical_payment() / len(paths.rows)
        if not self.ever_pays() and len(self._bounds) > 1:
            warn(
                "No fitting path is paid anything after the first date, so every value is zero, "
                "and no error bar can say how large a payment might be. Check the signs of the "
                "amounts, or start the paths from a wider spread of states.",
                DataWarning,
            )
        # For `score`: the discount factors if all paths share them, and otherwise none of them.
        is_shared = not np.ptp(paths.discount, axis=0).any()
        self._discount = (
            None if discount is None else paths.discount[0, : None if is_shared else 0].copy()
        )
        self._offered_dates = paths.exercise_dates
        self._has_cash_flows = bool(paths.cash_flows.any())
        self.date_names_ = [str(name) for name in column_names(states) or ()] or None
        self.n_paths_, self.n_features_in_ = len(paths.rows), paths.states.shape[2]
        self.data_min_, self.data_max_ = paths.states.min(axis=0), paths.states.max(axis=0)
        return self

    def score(
        self,
        states: Data,
        cash_flows: Data = None,
        *,
        exercise_values: Data = None,
        exercise_dates: Data = None,
        discount: Data = None,
        shocks: Data = None,
        martingales: Data = None,
        groups: Data = None,
    ) -> float:
        """Return the share of the variance of later cash flows that the values explain.

        This is an R² that is pooled over the dates. The cash flows are denoised and exercised by
        a default fit to these paths, so all models are compared on the same targets.

        Parameters
        ----------
        states, cash_flows, exercise_values, exercise_dates, discount, shocks, martingales, groups
            As in :meth:`fit`, for other paths under the pricing measure. ``exercise_dates`` default
            to those of the fit, and so does ``discount`` if all the fitting paths had the same.

        Returns
        -------
        float
            At most 1. It is well below that even for exact values, unless the noise is removed.
        """
        check_new_states(self, states)
        by_path = self._discount is not None and not len(self._discount)
        for name, is_missing in (
            ("exercise_values", exercise_values is None and len(self.exercise_dates_)),
            ("cash_flows", cash_flows is None and self._has_cash_flows),
            ("discount", discount is None and by_path),
        ):
            if is_missing:
                raise ValueError(
                    f"score needs the {name} of these paths, as the fit did. For a search to pass "
                    "them on, call sklearn.set_config(enable_metadata_routing=True)."
                )
        if exercise_dates is None and exercise_values is not None:
            exercise_dates = self._offered_dates
        paths = FittingPaths.of(
            states,
            cash_flows,
            fewest_groups=2,
            exercise_values=exercise_values,
            exercise_dates=exercise_dates,
            discount=self._discount if discount is None else discount,
            shocks=shocks,
            martingales=martingales,
            groups=groups,
        )
        missed = total = 0.0
        with single_thread(), inner_step():
            for date, X, cash in BackwardFit(paths, None, root_seed(0)).dates():
                missed += np.mean((cash - self.holding_values(date, X)[0]) ** 2)
                total += np.var(cash)
        return float(1 - missed / total) if total else float(not missed)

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

    def uncertain_values(
        self,
        states: Data,
        exercise_values: Data = None,
        *,
        physical: bool = False,
        scenario_weight: Data = None,
    ) -> UncertainValues:
        """Return the values of :meth:`predict`, with draws that carry their error.

        Add the values of several fits to net them, and use ``apply`` for collateral or a credit
        charge. Any figure of the result has an error bar. It covers the sampling of these paths,
        the noise of the regressions, and the effect of that noise on the exercise rule.

        Parameters
        ----------
        states, exercise_values, physical
            As in :meth:`predict`. The paths must be independent of each other.
        scenario_weight : array-like of shape (n_paths,), default=None
            Each path's probability, up to a factor.

        Returns
        -------
        UncertainValues
            Values with a row for each path and a column for each date.
        """
        walk = Walk(self, states, exercise_values, physical=physical)
        return uncertain_path_values(walk.detached(), states, scenario_weight)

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
            values = model.with_alternatives(X)
        elif isinstance(model, DateRegressor):
            values = model.evaluate(X)[None]
        else:
            values = quiet_values(model, X, "the estimator")[None]
        if with_errors and self._references is not None:
            values = np.vstack([values, self._references[date].with_alternatives(X)[1:]])
        if with_errors and self._rivals is not None:
            values[-_N_RIVALS:] = self._rivals[date].with_alternatives(X)[-_N_RIVALS:]
        values = values.clip(*self._bounds[date])
        if with_errors and date < len(self._bounds) - 1 and not self._bounds[date].any():
            values[1:] = np.resize([self._unseen_value, -self._unseen_value], (N_FOLDS, 1))
        return values

    def may_stop(self, date: int) -> Array:
        """Return whether the rule may stop at a date, for each row of ``holding_values``.

        :meta private:
        """
        may_stop = np.full(1 + N_FOLDS, date in self.exercise_dates_)
        if date in self.disputed_dates_:
            may_stop[-_N_RIVALS:] = not may_stop[0]
        return may_stop

    def ever_pays(self) -> bool:
        """Return whether any fitting path was paid anything after the first date.

        :meta private:
        """
        return bool(self._bounds.any())

    def is_outside(self, date: int, X: Array) -> Array:
        """Mark the states beyond the fitting paths' range, or off a relation that those obeyed.

        :meta private:
        """
        low, high = self.data_min_[date], self.data_max_[date]
        margin = 1e-6 * np.maximum(np.abs(low), np.abs(high))  # This allows for rounding.
        outside = ((low - margin > X) | (high + margin < X)).any(axis=1)
        region = (self._references or self.estimators_)[date].region_
        return outside | region.off_ridge(X).any(axis=1) if region else outside

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take the fitted state from a proxy file."""
        defaults = {k.strip("_"): v for k, v in vars(PathRegressor).items() if k in self._saved}
        super().set_state({**defaults, **state})
        if {len(self.estimators_), len(self._bounds)} != {len(self.data_min_)}:
            raise ValueError("its dates do not match")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
