"""Checks on arrays of paths."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .._utils.rows import some_rows
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.frames import column_names
from .._validation.labels import paired_columns
from .._validation.paths import (
    FEWEST_TESTED,
    check_groups,
    deal_into_folds,
    distinct_paths,
    finite_array,
    paired_with,
    warn_if_out_of_order,
)
from ..denoising._steps import check_martingales, check_shocks

#: The paths are split into this many folds. Each gives an alternative fit, and these describe the
#: error of the fit to about a fifth.
N_FOLDS = 16
#: No regression can be trusted on fewer paths.
_FEWEST_PATHS = 20
#: Neighbouring rows are dates, and not paths, if they are this many times closer than columns.
_SWAPPED = 2.0
#: A discount factor that changes by more than this factor in one step is probably something else.
_LARGEST_STEP = 20.0
#: With more features than this, even the nearest neighbours are far apart.
_MOST_COMPARED_FEATURES = 10
#: At least this share of the values must differ from their median, or too few neighbours pay.
_LEAST_VARYING = 0.1
#: The rank correlation between neighbours is about zero for unrelated values, give or take 0.04. It
#: is several times this limit for a payoff that depends on the states.
_LEAST_CORRELATION = 0.12


@dataclass(frozen=True, eq=False)
class FittingPaths:
    """Checked fitting paths. Arrays that were not given are views of a constant.

    The fit sees the paths at ``rows``, in that order. It is a random one, in which the ``folds``
    follow each other, and it does not depend on the order in which the paths were given.
    """

    states: Array
    cash_flows: Array
    exercise_values: Array
    exercise_dates: Array
    discount: Array
    shocks: Array | None
    martingales: Array | None
    rows: Array
    folds: Array
    #: Whether the martingales show a drift that may or may not be due to chance.
    may_drift: bool

    @classmethod
    def of(
        cls,
        states: Data,
        cash_flows: Data,
        *,
        exercise_values: Data = None,
        exercise_dates: Data = None,
        discount: Data = None,
        shocks: Data = None,
        martingales: Data = None,
        groups: Data = None,
        fewest_groups: int = N_FOLDS,
    ) -> "FittingPaths":
        """Check the arguments of a fit."""
        labelled, states = states, check_states(states)
        n_paths, n_dates = shape = states.shape[:2]
        if cash_flows is None and exercise_values is None:
            raise ValueError("There is nothing to value. Give cash_flows, exercise_values or both.")
        if exercise_values is None and exercise_dates is not None:
            raise ValueError("exercise_dates needs exercise_values, which say what stopping pays.")
        flows, values = (
            np.broadcast_to(0.0, shape)
            if given is None
            else check_table(paired_with(labelled, given, name), name, states)
            for name, given in (("cash_flows", cash_flows), ("exercise_values", exercise_values))
        )
        if n_paths < _FEWEST_PATHS or (n_paths < n_dates and _look_swapped(states)):
            raise ValueError(
                f"states has shape {states.shape}, which means {n_paths:,} paths of {n_dates:,} "
                f"dates. A fit needs at least {_FEWEST_PATHS} paths, with one row for each. If "
                f"the dates come first, swap the axes to get {states.swapaxes(0, 1).shape}."
            )
        dates = check_dates(() if exercise_values is None else exercise_dates, n_dates)
        if exercise_values is not None and not len(dates):
            raise ValueError("exercise_dates is empty. Leave out exercise_values instead.")
        warn_if_out_of_order(states)
        rows = distinct_paths(states, flows, values)
        warn_if_unrelated(values, states, dates)
        discount = check_discount(discount, states, labelled)
        if groups is not None:
            groups = check_groups(paired_with(labelled, groups, "groups"), n_paths, fewest_groups)
        members = deal_into_folds(states, rows, groups, N_FOLDS)
        rows, folds = np.concatenate(members), np.arange(N_FOLDS).repeat(list(map(len, members)))
        if shocks is not None:
            shocks = _check_drivers(shocks, "shocks", states, labelled)
            check_shocks(shocks, states, rows)
        if martingales is not None:
            martingales = _check_drivers(martingales, "martingales", states, labelled)
        may_drift = martingales is not None and check_martingales(martingales, states, rows)
        drivers = shocks, martingales
        return cls(states, flows, values, dates, discount, *drivers, rows, folds, may_drift)

    def at(self, array: Array, date: int) -> Array:
        """Return one date of an array of paths, in the order of the fit."""
        return array[:, date][self.rows]

    def bounds(self) -> Array:
        """Return each date's lowest and highest possible value: zero, or else infinite."""
        pays, charges = self.cash_flows.max(axis=0) > 0, self.cash_flows.min(axis=0) < 0
        pays[self.exercise_dates] |= self.exercise_values.max(axis=0)[self.exercise_dates] > 0
        is_later = [np.cumsum(each[::-1])[::-1] > each for each in (charges, pays)]
        return np.where(is_later, [[-np.inf], [np.inf]], 0.0).T

    def typical_payment(self) -> float:
        """Return the root mean square of the payments that are not zero, or zero if none is."""
        offers = self.exercise_values[:, self.exercise_dates].clip(min=0)
        count = int(np.count_nonzero(self.cash_flows) + np.count_nonzero(offers))
        squares = sum(np.einsum("ij,ij", each, each) for each in (self.cash_flows, offers))
        return math.sqrt(squares / max(count, 1))


def check_states(states: Data) -> Array:
    """Return finite states of three dimensions."""
    states = finite_array(states, "states")
    if states.ndim not in (2, 3) or not states.size:
        raise ValueError(
            "states must have shape (n_paths, n_dates, n_features), or (n_paths, n_dates) for one "
            f"feature; got {states.shape}."
        )
    return np.atleast_3d(states)


def _look_swapped(states: Array) -> bool:
    """Return whether the states move less from row to row than from column to column."""
    down, across = (np.abs(np.diff(states, axis=axis)).mean(axis=(0, 1)) for axis in (0, 1))
    return bool((_SWAPPED * down < across).any() and not (_SWAPPED * across < down).any())


def check_table(values: Data, name: str, states: Array) -> Array:
    """Return one finite number for each path and date."""
    values = finite_array(values, name)
    if values.shape != states.shape[:2]:
        raise ValueError(_mismatch(name, "(n_paths, n_dates)", values, states))
    return values


def warn_if_unrelated(exercise_values: Array, states: Array, dates: Array) -> None:
    """Warn if the exercise values seem to come from other paths than the states."""
    rows = some_rows(len(states), 2 * FEWEST_TESTED)
    values = exercise_values[:, dates[-1:]][rows].ravel()
    if len(values) < FEWEST_TESTED or states.shape[2] > _MOST_COMPARED_FEATURES:
        return
    if np.mean(values != np.median(values)) < _LEAST_VARYING:
        return
    X = rankdata(states[rows, dates[-1]], axis=0)
    _, nearest = KDTree(X).query(X, k=2)
    ranks = rankdata(values)
    ranks -= ranks.mean()
    if ranks @ ranks[nearest[:, 1]] < _LEAST_CORRELATION * (ranks @ ranks):
        warn(
            f"At date {dates[-1]}, exercise_values do not seem to depend on states. Check that "
            "both come from the same paths, in the same order, and that states includes the "
            "variables that determine the payoff.",
            DataWarning,
        )


def check_discount(discount: Data, states: Array, labelled: Data) -> Array:
    """Return a positive factor for each path and date. ``labelled`` is the states as given."""
    shape = states.shape[:2]
    if discount is None:
        return np.broadcast_to(1.0, shape)
    if np.ndim(discount) == 1:
        discount = paired_columns(discount, column_names(labelled), "discount")
    else:
        discount = paired_with(labelled, discount, "discount")
    discount = finite_array(discount, "discount")
    meaning = "discount is today's value of one unit paid at each date"
    if discount.shape not in (shape, shape[1:]):
        mismatch = _mismatch("discount", "(n_dates,) or (n_paths, n_dates)", discount, states)
        raise ValueError(f"{mismatch} The {meaning}, such as exp(-rate * times).")
    if discount.min() <= 0:
        raise ValueError(f"{meaning}, so it must be positive; got {discount.min():g}.")
    typical = np.atleast_2d(discount).mean(axis=0)
    if (jumps := np.abs(np.diff(np.log(typical)))).max(initial=0) > math.log(_LARGEST_STEP):
        date = int(jumps.argmax())
        warn(
            f"{meaning}, but it goes from {typical[date]:.3g} to {typical[date + 1]:.3g} after "
            f"date {date}. Check that it does not hold interest rates.",
            DataWarning,
        )
    if len(typical) > 1 and typical[0] != 1 and not np.ptp(discount):
        warn(
            f"{meaning}, such as exp(-rate * times), but it is {typical[0]:.4g} at every date. "
            "Check that it is not an interest rate, or the factor for a single step.",
            DataWarning,
        )
    return np.broadcast_to(discount, shape)


def _mismatch(name: str, wanted: str, given: Array, states: Array) -> str:
    is_swapped = given.shape[:2] == states.shape[1::-1]
    return (
        f"{name} must have shape {wanted}, like states; got {given.shape} for {name} and "
        f"{states.shape} for states." + is_swapped * " The dates and the paths are swapped in one."
    )


def check_dates(dates: Data, n_dates: int, name: str = "exercise_dates") -> Array:
    """Return the distinct positions of dates in ascending order. None means all of them."""
    positions = np.arange(n_dates) if dates is None else np.atleast_1d(np.asarray(dates))
    if not positions.size:
        return np.empty(0, int)
    is_valid = positions.ndim == 1 and positions.dtype.kind in "iu"
    if not is_valid or positions.min() < 0 or positions.max() >= n_dates:
        hint = "For a mask, use numpy.flatnonzero." if positions.dtype == bool else ""
        raise ValueError(
            f"{name} must list positions of dates, as integers from 0 to {n_dates - 1}; "
            f"got {dates!r}. {hint}".strip()
        )
    return np.unique(positions).astype(int)


def _check_drivers(given: Data, name: str, states: Array, labelled: Data) -> Array:
    """Return finite shocks or martingales of three dimensions."""
    given = finite_array(paired_with(labelled, given, name), name)
    if given.ndim not in (2, 3) or given.shape[:2] != states.shape[:2] or not given.size:
        message = _mismatch(name, f"(n_paths, n_dates, n_{name})", given, states)
        if name == "shocks" and given.shape[:2] == (len(states), states.shape[1] - 1):
            message += " The first date's shocks are not used, so you can put zeros in front."
        raise ValueError(message)
    return np.atleast_3d(given)
