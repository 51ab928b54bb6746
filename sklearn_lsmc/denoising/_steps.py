"""The part of one step's change in value that the step's shocks or martingales explain.

With shocks, the next date's value is approximated by ramps of the next state, and that state by a
linear function of the shocks. The mean of such ramps over the shocks is known exactly, so their
surprise has a mean of zero however poor the approximations are. It serves as a control, beside the
shocks. With martingales, the control is the profit of a hedge, which has a mean of zero too.

Shocks and martingales whose mean is not zero would bias a fit, so they are tested first.

The paths come in a random order, and ``halves`` splits them into two independent parts.
"""

import math

import numpy as np
from scipy.special import ndtri

from .._solvers import evidence
from .._solvers.units import Units
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ._checks import Names, shock_fault
from ._controls import ControlFit
from ._network import mean_ramps
from ._sample import BLOCK_ROWS, PathSample

#: The shocks of all dates are tested together on about this many rows.
_POOLED_ROWS = 2**16
#: A moment that is off by this many standard errors is not chance, even among thousands of tests.
_SUSPECT = 5.0
#: A drift is in doubt if true martingales would show one as large in only this share of the fits.
_DOUBTFUL = 0.05
#: A change below this share of a martingale's size is rounding.
_ROUNDING = 1e-6
#: A single date is tested only if this share of the paths rise, and this share fall.
_TWO_SIDED = 0.2
#: The two approximations are fitted to this many paths, which have little noise.
_FITTING_PATHS = 4_096
#: The ridge keeps coefficients from growing large and cancelling.
_RIDGE = 1e-3
#: A regression gets at most one term for this many paths.
_PATHS_PER_TERM = 16
#: The first shocks and their squares are controls too, as far as they make up this many terms.
_CONTROL_TERMS = 160
#: A hedge has at most this many terms, which limits the time of its fit...
_HEDGE_TERMS = 400
#: ...and a ridge that is as strong as this many paths, which steadies it where paths are sparse.
_HEDGE_RIDGE = 0.1
#: A holding stays near the range between these quantiles. In a remote state it could otherwise be
#: huge, and its profit would spoil the next fit, and so the next hedge, more at every date.
_USUAL_HOLDINGS = 0.01, 0.99


def check_shocks(shocks: Array, states: Array, rows: Array) -> None:
    """Require shocks that are standard normal and independent of the state before their step."""
    n_paths, (n_dates, n_features) = len(rows), states.shape[1:]
    names = Names(
        [f"{j} of the state at the date before" for j in range(n_features)],
        [f"in column {j}" for j in range(shocks.shape[2])],
        [],
    )
    pooled, n_each = [], max(_POOLED_ROWS // n_dates, 1)
    for date in range(1, n_dates):
        X, z = states[rows, date - 1], shocks[rows, date]
        X = Units.of(X).standard(X)
        moments = z.mean(axis=0), (z.var(axis=0) - 1) / 2, X.T @ z / n_paths
        is_suspect = max(np.abs(each).max() for each in moments) > _SUSPECT / math.sqrt(n_paths)
        if is_suspect and (fault := shock_fault(_sample_of(X, z), names)):
            raise ValueError(f"At date {date}: {fault} shocks[:, k] must lead to states[:, k].")
        some = (date * n_each + np.arange(min(n_each, n_paths))) % n_paths
        pooled.append((X[some], z[some]))
    if pooled:
        X, z = map(np.concatenate, zip(*pooled, strict=True))
        if fault := shock_fault(_sample_of(X, z), names):
            raise ValueError(fault)


def check_martingales(martingales: Array, states: Array, rows: Array) -> bool:
    """Require changes that have a mean of zero, and cannot be foreseen from the state.

    Return whether they show a drift that is too small to refuse them, but too large to ignore.
    """
    sums = np.zeros((len(rows), martingales.shape[2], states.shape[2] + 1))
    worst = np.zeros(martingales.shape[2])
    for date in range(1, states.shape[1]):
        X, before = states[rows, date - 1], martingales[rows, date - 1]
        changes = martingales[rows, date] - before
        changes *= np.abs(changes).max(axis=0) > _ROUNDING * np.abs(before).max(axis=0)
        # Relative changes have lighter tails, and bounded signals keep them so.
        sizes = np.abs(before) + np.abs(before).mean(axis=0) + changes.std(axis=0)
        changes /= np.where(sizes > 0, sizes, 1.0)
        # Drifts of different dates can cancel. Rare jumps are too skewed to test by date.
        is_testable = _on_rarer_side(changes) > _TWO_SIDED * len(rows)
        worst = np.maximum(worst, is_testable * _scores(changes))
        sums += changes[:, :, None] * np.tanh(Units.of(X).inputs(X)).T[:, None]
    scores = _scores(sums)
    may_drift = scores[:, -1].max() > -ndtri(_DOUBTFUL / 2 / len(scores))
    scores[:, -1] = np.maximum(scores[:, -1], worst)
    column, signal = np.unravel_index(scores.argmax(), scores.shape)
    if scores.max() > _SUSPECT:
        fault = "has a drift" if signal == states.shape[2] else "can be foreseen from the state"
        raise ValueError(
            f"Column {column} of martingales {fault} ({scores.max():.0f} standard errors), so it "
            "would bias the values. Give prices times the discount factor, with any dividends or "
            "coupons reinvested, and on the same paths and dates as states."
        )
    return bool(may_drift)


def _on_rarer_side(changes: Array) -> Array:
    """Return the number of paths on which each martingale rises or falls, whichever is less."""
    return np.minimum((changes > 0).sum(axis=0), (changes < 0).sum(axis=0))


def _scores(terms: Array) -> Array:
    """Return by how many standard errors the mean over the paths differs from zero."""
    return np.abs(terms.sum(axis=0)) / np.linalg.norm(terms, axis=0).clip(min=1e-300)


def _sample_of(X: Array, shocks: Array, controls: Array | None = None) -> PathSample:
    """Return the start of one step of each path, in the form that denoising works with."""
    rows, controls = np.arange(len(X)), X[:, :0] if controls is None else controls
    return PathSample(X, rows, np.zeros(len(X)), np.ones(len(X)), shocks, controls, rows)


def explained_noise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array, halves: Array
) -> Array:
    """Return noise in ``values`` whose mean is zero, given the inputs ``before`` the step.

    ``after`` holds the inputs at the end of the step, and ``ramps`` says where the values bend.
    """
    level, surprise = _level_and_surprise(before, after, shocks, values, ramps)
    n_shocks = min(_CONTROL_TERMS, len(values) // _PATHS_PER_TERM) // (2 * len(before) + 2)
    first = shocks[:, :n_shocks]
    controls = np.column_stack([surprise, first, first**2 - 1])
    sample, noise = _sample_of(before[:-1].T, shocks[:, :0], controls), np.empty(len(values))
    # Each half is corrected by a fit to the other, which cannot have followed its noise.
    for own, other in ((halves, ~halves), (~halves, halves)):
        fit = ControlFit(sample.take(other), level[other], (values - level)[other])
        noise[own] = fit.noise(sample.take(own), level[own])
    return noise


def hedge_profit(
    before: Array, changes: Array, values: Array, ramps: Array, halves: Array
) -> Array:
    """Return the profit of the holdings of the martingales that best follow the ``values``.

    ``changes`` has a column for each martingale. The holdings depend on the inputs ``before`` the
    step, and ``ramps`` says where the values' expectation bends in those.
    """
    sums = ramps @ before
    levels, profit = np.vstack([before, mean_ramps(sums, 1.0)]), np.zeros(len(values))
    for own, other in ((halves, ~halves), (~halves, halves)):
        # A martingale that falls only at a default seems to rise for certain where there is none.
        moves = _uncorrelated(changes[:, _on_rarer_side(changes[other]) > 0], other)
        if not len(moves):
            continue
        # A holding is the slope of the value, and the slope of a ramp is a smooth step.
        most = min(_HEDGE_TERMS, len(values) // _PATHS_PER_TERM) // len(moves) - len(before)
        steps = sums[np.linspace(0, len(sums) - 1, np.clip(most, 0, len(sums))).astype(int)]
        holdings = np.vstack([before if most >= 0 else before[-1:], steps / np.sqrt(1 + steps**2)])
        gains = (moves[:, None, other] * holdings[:, other]).reshape(-1, other.sum())
        terms = np.vstack([levels[:, other], gains])
        coef = least_squares(terms, values[other] - values.mean(), _HEDGE_RIDGE)
        amounts = coef[len(levels) :].reshape(len(moves), -1) @ holdings
        low, high = np.quantile(amounts[:, other], _USUAL_HOLDINGS, axis=1, keepdims=True)
        amounts = amounts[:, own].clip(low - (high - low) / 2, high + (high - low) / 2)
        profit[own] = np.sum(amounts * moves[:, own], axis=0)
    return profit


def _uncorrelated(changes: Array, rows: Array) -> Array:
    """Return mixtures of the changes, one per row, that are uncorrelated on the paths ``rows``."""
    changes = changes / np.sqrt(np.mean(changes[rows] ** 2, axis=0))
    variances, axes = np.linalg.eigh(changes[rows].T @ changes[rows] / rows.sum())
    kept = variances > _ROUNDING  # Any other mixture only repeats these.
    return (changes @ (axes[:, kept] / np.sqrt(variances[kept]))).T


def _level_and_surprise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array
) -> tuple[Array, Array]:
    """Return the approximate value's mean over the shocks, and its deviation from that."""
    some = slice(_FITTING_PATHS)
    terms = np.vstack([mean_ramps(ramps @ after[:, some], 1.0), after[:, some]])
    of_ramps, skip = np.split(least_squares(terms, values[some]), [len(ramps)])
    drift, loadings = _step_model(before[:, some], after[:, some], shocks[some])

    level, surprise = np.empty((2, len(values)))
    for rows in row_blocks(len(values), BLOCK_ROWS):
        mean = drift @ before[:, rows]
        effects = loadings @ before[:, rows]  # Of each shock, on each input, in each path.
        move = np.einsum("kin,nk->in", effects, shocks[rows])
        widths = np.sqrt(1 + sum(np.square(ramps @ effect) for effect in effects))
        expected = of_ramps @ mean_ramps(ramps @ mean, widths)
        level[rows] = expected + skip @ mean
        surprise[rows] = of_ramps @ mean_ramps(ramps @ (mean + move), 1.0) - expected + skip @ move
    return level, surprise


def _step_model(before: Array, after: Array, shocks: Array) -> tuple[Array, Array]:
    """Return matrices that give the next inputs' mean, and the effects of the shocks on them."""
    (n_inputs, n_paths), n_shocks = before.shape, shocks.shape[1]
    drivers = before if n_inputs * n_shocks * _PATHS_PER_TERM <= n_paths else before[-1:]
    terms = np.vstack([before, (shocks.T[:, None] * drivers).reshape(-1, n_paths)])
    drift, effects = np.split(least_squares(terms, after.T), [n_inputs])
    loadings = np.zeros((n_shocks, n_inputs, n_inputs))
    loadings[:, :, -len(drivers) :] = effects.reshape(n_shocks, len(drivers), -1).swapaxes(1, 2)
    return drift.T, loadings


def least_squares(terms: Array, y: Array, ridge: float = _RIDGE) -> Array:
    """Return the coefficients of a ridge regression, given one row per term."""
    root = evidence.posterior_root(terms @ terms.T, 1.0, np.full(len(terms), ridge))
    return root.T @ (root @ (terms @ y))
