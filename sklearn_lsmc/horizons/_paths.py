"""Checks on arrays of paths."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .._solvers.units import Units
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from ..denoising._checks import Names, shock_fault
from ..denoising._sample import Sample
from ..exercise._rule import finite_array

#: No regression can be trusted on fewer paths.
_FEWEST_PATHS = 20
#: The shocks of all dates are tested together on about this many rows...
_POOLED_ROWS = 2**16
#: ...and those of one date on their own if a moment is off by this many standard errors.
_SUSPECT = 5.0
#: A discount factor that changes by more than this factor in one step is probably something else.
_LARGEST_STEP = 20.0
#: Exercise values are compared between neighbours among at most this many paths, which is quick.
_COMPARED_PATHS = 2_000
#: With fewer paths or more features than these, even the nearest neighbours are far apart.
_FEWEST_COMPARED, _MOST_COMPARED_FEATURES = 1_000, 10
#: At least this share of the values must differ from their median, or too few neighbours pay.
_LEAST_VARYING = 0.1
#: The rank correlation between neighbours is about zero for unrelated values, give or take 0.04. It
#: is several times this limit for a payoff that depends on the states.
_LEAST_CORRELATION = 0.12


@dataclass(frozen=True, eq=False)
class Paths:
    """Checked fitting paths. Arrays that were not given are views of a constant."""

    states: Array
    cash_flows: Array
    exercise_values: Array
    exercise_dates: Array
    discount: Array
    shocks: Array | None

    @classmethod
    def of(
        cls,
        states: Data,
        cash_flows: Data,
        exercise_values: Data,
        exercise_dates: Data,
        discount: Data,
        shocks: Data,
    ) -> "Paths":
        """Check the arguments of a fit."""
        states = check_states(states)
        n_paths, n_dates = shape = states.shape[:2]
        if cash_flows is None and exercise_values is None:
            raise ValueError("There is nothing to value. Give cash_flows, exercise_values or both.")
        if exercise_values is None and exercise_dates is not None:
            raise ValueError("exercise_dates needs exercise_values, which say what stopping pays.")
        flows, values = (
            np.broadcast_to(0.0, shape) if given is None else check_table(given, name, states)
            for name, given in (("cash_flows", cash_flows), ("exercise_values", exercise_values))
        )
        if n_paths < max(_FEWEST_PATHS, n_dates):
            raise ValueError(
                f"states has shape {states.shape}, which means {n_paths:,} paths of {n_dates:,} "
                f"dates. A fit needs at least {_FEWEST_PATHS} paths, and more paths than dates. If "
                f"the dates come first, swap the axes to get {states.swapaxes(0, 1).shape}."
            )
        dates = _check_dates(() if exercise_values is None else exercise_dates, n_dates)
        if exercise_values is not None and not len(dates):
            raise ValueError("exercise_dates is empty. Leave out exercise_values instead.")
        warn_if_unrelated(values, states, dates)
        discount = check_discount(discount, states)
        return cls(states, flows, values, dates, discount, _check_shocks(shocks, states))

    def step_discount(self, date: int) -> Array:
        """Return each path's discount factor from ``date`` to the date before."""
        return self.discount[:, date] / self.discount[:, date - 1]

    def bounds(self) -> Array:
        """Return each date's lowest and highest possible value: zero, or else infinite."""
        pays, charges = self.cash_flows.max(axis=0) > 0, self.cash_flows.min(axis=0) < 0
        pays[self.exercise_dates] |= self.exercise_values.max(axis=0)[self.exercise_dates] > 0
        is_later = [np.cumsum(each[::-1])[::-1] > each for each in (charges, pays)]
        return np.where(is_later, [[-np.inf], [np.inf]], 0.0).T


def check_states(states: Data) -> Array:
    """Return finite states of three dimensions."""
    states = finite_array(states, "states")
    if states.ndim not in (2, 3) or not states.size:
        raise ValueError(
            "states must have shape (n_paths, n_dates, n_features), or (n_paths, n_dates) for one "
            f"feature; got {states.shape}."
        )
    return np.atleast_3d(states)


def check_table(values: Data, name: str, states: Array) -> Array:
    """Return one finite number for each path and date."""
    values = finite_array(values, name)
    if values.shape != states.shape[:2]:
        raise ValueError(_mismatch(name, "(n_paths, n_dates)", values, states))
    return values


def warn_if_unrelated(exercise_values: Array, states: Array, dates: Array) -> None:
    """Warn if the exercise values seem to come from other paths than the states."""
    values, X = exercise_values[:_COMPARED_PATHS, dates[-1:]].ravel(), states[:_COMPARED_PATHS]
    if len(values) < _FEWEST_COMPARED or X.shape[2] > _MOST_COMPARED_FEATURES:
        return
    if np.mean(values != np.median(values)) < _LEAST_VARYING:
        return
    X = rankdata(X[:, dates[-1]], axis=0)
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


def check_discount(discount: Data, states: Array) -> Array:
    """Return a positive discount factor for each path and date."""
    shape = states.shape[:2]
    if discount is None:
        return np.broadcast_to(1.0, shape)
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


def _check_dates(dates: Data, n_dates: int) -> Array:
    positions = np.arange(n_dates) if dates is None else np.atleast_1d(np.asarray(dates))
    if not positions.size:
        return np.empty(0, int)
    is_valid = positions.ndim == 1 and positions.dtype.kind in "iu"
    if not is_valid or positions.min() < 0 or positions.max() >= n_dates:
        hint = "For a mask, use numpy.flatnonzero." if positions.dtype == bool else ""
        raise ValueError(
            f"exercise_dates must list positions of dates, as integers from 0 to {n_dates - 1}; "
            f"got {dates!r}. {hint}".strip()
        )
    return np.unique(positions).astype(int)


def _check_shocks(shocks: Data, states: Array) -> Array | None:
    """Return shocks that are standard normal and independent of the state before their step."""
    if shocks is None:
        return None
    shocks = finite_array(shocks, "shocks")
    if shocks.ndim not in (2, 3) or shocks.shape[:2] != states.shape[:2] or not shocks.size:
        message = _mismatch("shocks", "(n_paths, n_dates, n_shocks)", shocks, states)
        if shocks.shape[:2] == (len(states), states.shape[1] - 1):
            message += " The first date's shocks are not used, so you can put zeros in front."
        raise ValueError(message)
    shocks, (n_paths, n_dates, n_features) = np.atleast_3d(shocks), states.shape
    names = Names(
        [f"{j} of the state at the date before" for j in range(n_features)],
        [f"in column {j}" for j in range(shocks.shape[2])],
        [],
    )
    pooled, n_each = [], max(_POOLED_ROWS // n_dates, 1)
    for date in range(1, n_dates):
        X, z = states[:, date - 1], shocks[:, date]
        X = Units.of(X).standard(X)
        moments = z.mean(axis=0), (z.var(axis=0) - 1) / 2, X.T @ z / n_paths
        is_suspect = max(np.abs(each).max() for each in moments) > _SUSPECT / math.sqrt(n_paths)
        if is_suspect and (fault := shock_fault(sample_of_step(X, z), names)):
            raise ValueError(f"At date {date}: {fault} shocks[:, k] must lead to states[:, k].")
        rows = (date * n_each + np.arange(min(n_each, n_paths))) % n_paths
        pooled.append((X[rows], z[rows]))
    if pooled:
        X, z = map(np.concatenate, zip(*pooled, strict=True))
        if fault := shock_fault(sample_of_step(X, z), names):
            raise ValueError(fault)
    return shocks


def sample_of_step(X: Array, shocks: Array, controls: Array | None = None) -> Sample:
    """Return the start of one step of each path, in the form that denoising works with."""
    rows, controls = np.arange(len(X)), X[:, :0] if controls is None else controls
    return Sample(X, rows, np.zeros(len(X)), np.ones(len(X)), shocks, controls, rows)


def path_groups(n_paths: int, n_groups: int) -> Array:
    """Deal the paths into groups two at a time, which keeps antithetic pairs together."""
    return np.arange(n_paths) // 2 % n_groups
