"""The part of one step's change in value that the step's shocks explain.

The next date's value is approximated by ramps of the next state, and that state by a linear
function of the shocks. The mean of such ramps over the shocks is known exactly, so their surprise
has a mean of zero however poor the approximations are. It serves as a control, beside the shocks.
"""

import numpy as np

from .._solvers import evidence
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ..denoising._controls import ControlFit
from ..denoising._network import mean_ramps
from ._paths import path_groups, sample_of_step
from ._ramps import axis_ramps

#: The two approximations are fitted to this many paths, which have little noise.
_FITTING_PATHS = 4_096
#: The ridge keeps coefficients from growing large and cancelling.
_RIDGE = 1e-3
#: The shocks' effects vary with the state if that takes at most one term for this many paths.
_PATHS_PER_TERM = 16
#: The first shocks and their squares are controls too, as far as they make up this many terms.
_CONTROL_TERMS = 160
_BLOCK = 1_024


def explained_noise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array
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
    is_first = path_groups(len(values), 2) == 0
    for own, other in ((is_first, ~is_first), (~is_first, is_first)):
        fit = ControlFit.of(sample.take(other), level[other], (values - level)[other])
        noise[own] = fit.noise(sample.take(own), level[own])
    return noise


def _level_and_surprise(
    before: Array, after: Array, shocks: Array, values: Array, ramps: Array
) -> tuple[Array, Array]:
    """Return the approximate value's mean over the shocks, and its deviation from that."""
    some = slice(None, None, max(len(values) // _FITTING_PATHS, 1))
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


def _least_squares(terms: Array, y: Array) -> Array:
    root = evidence.posterior_root(terms @ terms.T, 1.0, np.full(len(terms), _RIDGE))
    return root.T @ (root @ (terms @ y))
