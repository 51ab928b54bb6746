"""The part of one step's change in value that the step's shocks or martingales explain.

With shocks, the next date's value is approximated by ramps of the next state, and that state by a
linear function of the shocks. The mean of such ramps over the shocks is known exactly, so their
surprise has a mean of zero however poor the approximations are. It serves as a control, beside the
shocks. With martingales, the control is the profit of a hedge, which has a mean of zero too.

The paths come in a random order, and ``halves`` splits them into two independent parts.
"""

import numpy as np

from .._solvers import evidence
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ..denoising._controls import ControlFit
from ..denoising._network import mean_ramps
from ._drivers import sample_of_step
from ._ramps import axis_ramps

#: The two approximations are fitted to this many paths, which have little noise.
_FITTING_PATHS = 4_096
#: The ridge keeps coefficients from growing large and cancelling.
_RIDGE = 1e-3
#: The shocks' effects vary with the state if that takes at most one term for this many paths.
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
#: A combination of martingales with less than this share of the variance only repeats the others.
_LEAST_VARIANCE = 1e-8
_BLOCK = 1_024


def explained_noise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array, halves: Array
) -> Array:
    """Return noise in ``values`` whose mean is zero, given the inputs ``before`` the step.

    ``after`` holds the inputs at the end of the step, and ``ramps`` says where the values bend.
    """
    if not np.ptp(values):
        return np.zeros(len(values))
    level, surprise = _level_and_surprise(before, after, shocks, values, ramps)
    n_shocks = min(_CONTROL_TERMS, len(values) // _PATHS_PER_TERM) // (2 * len(before) + 2)
    first = shocks[:, :n_shocks]
    controls = np.column_stack([surprise, first, first**2 - 1])
    sample, noise = sample_of_step(before[:-1].T, shocks[:, :0], controls), np.empty(len(values))
    # Each half is corrected by a fit to the other, which cannot have followed its noise.
    for own, other in ((halves, ~halves), (~halves, halves)):
        fit = ControlFit.of(sample.take(other), level[other], (values - level)[other])
        noise[own] = fit.noise(sample.take(own), level[own])
    return noise


def hedge_profit(
    before: Array, changes: Array, values: Array, ramps: Array, halves: Array
) -> Array:
    """Return the profit of the holdings of the martingales that best follow the ``values``.

    ``changes`` has a column for each martingale. The holdings depend on the inputs ``before`` the
    step, and ``ramps`` says where the values' expectation bends in those.
    """
    changes = changes[:, np.ptp(changes, axis=0) > 0]
    if not changes.size:
        return np.zeros(len(values))
    changes = changes / np.sqrt(np.mean(changes**2, axis=0))
    variances, axes = np.linalg.eigh(changes.T @ changes / len(changes))
    kept = variances > _LEAST_VARIANCE * variances[-1]
    changes = (changes @ (axes[:, kept] / np.sqrt(variances[kept]))).T

    sums = np.vstack([axis_ramps(before)[0][::2] / 2, ramps]) @ before
    levels = np.vstack([before, mean_ramps(sums, 1.0)])
    # A holding is the slope of the value, and the slope of a ramp is a smooth step.
    most = min(_HEDGE_TERMS, len(values) // _PATHS_PER_TERM) // len(changes) - len(before)
    steps = sums[np.linspace(0, len(sums) - 1, np.clip(most, 0, len(sums))).astype(int)]
    holdings = np.vstack([before if most >= 0 else before[-1:], steps / np.sqrt(1 + steps**2)])
    terms = np.vstack([levels, (changes[:, None] * holdings).reshape(-1, len(values))])
    profit = np.empty(len(values))
    for own, other in ((halves, ~halves), (~halves, halves)):
        coef = _least_squares(terms[:, other], values[other] - values.mean(), _HEDGE_RIDGE)
        amounts = coef[len(levels) :].reshape(len(changes), -1) @ holdings
        low, high = np.quantile(amounts[:, other], _USUAL_HOLDINGS, axis=1, keepdims=True)
        amounts = amounts[:, own].clip(low - (high - low) / 2, high + (high - low) / 2)
        profit[own] = np.sum(amounts * changes[:, own], axis=0)
    return profit


def _level_and_surprise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array
) -> tuple[Array, Array]:
    """Return the approximate value's mean over the shocks, and its deviation from that."""
    some = slice(_FITTING_PATHS)
    coarse = axis_ramps(after)[0][::2] / 2  # A control needs only half the detail.
    ramps = np.vstack([coarse, ramps])
    terms = np.vstack([mean_ramps(ramps @ after[:, some], 1.0), after[:, some]])
    of_ramps, skip = np.split(_least_squares(terms, values[some]), [len(ramps)])
    drift, loadings = _step_model(before[:, some], after[:, some], shocks[some])

    level, surprise = np.empty((2, len(values)))
    for rows in row_blocks(len(values), _BLOCK):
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
    drift, effects = np.split(_least_squares(terms, after.T), [n_inputs])
    loadings = np.zeros((n_shocks, n_inputs, n_inputs))
    loadings[:, :, -len(drivers) :] = effects.reshape(n_shocks, len(drivers), -1).swapaxes(1, 2)
    return drift.T, loadings


def _least_squares(terms: Array, y: Array, ridge: float = _RIDGE) -> Array:
    root = evidence.posterior_root(terms @ terms.T, 1.0, np.full(len(terms), ridge))
    return root.T @ (root @ (terms @ y))
