"""Where a value function may bend: along each state variable, and in directions that are learned.

A ramp is a hinge with a rounded corner. It is given by a row of weights on the inputs, which have
a row for each standardised state variable and then a row of ones.
"""

import numpy as np
from scipy.special import ndtr

from .._solvers import network_training
from .._solvers.noise import Weighting
from .._utils.typing import Array

#: The state variables share about this many ramps, and each has between these numbers of them.
_ALL_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS = 64, 6, 36
#: Each ramp needs about this many paths. The outermost ones have as many beyond them.
_PATHS_PER_RAMP = 12
#: The network that learns directions has at most this many units, and sees this many paths.
_MOST_UNITS, _TRAINING_PATHS = 24, 3_072
#: It is trained in spells of this many steps, until one removes less than this share of the error.
_STEPS, _NEGLIGIBLE, _MOST_SPELLS = 7, 0.5, 8
#: Normal noise of deviation one rounds a hinge about as much as a ramp of this width does.
_WIDTH_OF_NOISE = 0.8


def axis_ramps(inputs: Array) -> tuple[Array, Array]:
    """Return ramps at evenly spaced normal scores of each variable, and the variable of each."""
    n_inputs, n_paths = inputs.shape
    varying = np.flatnonzero(inputs[:-1].any(axis=1))
    n_knots = np.clip(_ALL_KNOTS // max(len(varying), 1), _FEWEST_KNOTS, _MOST_KNOTS)
    n_knots = min(n_knots, n_paths // (_PATHS_PER_RAMP * max(len(varying), 1)))
    # With few ramps, the outer ones move inward. The two ends only set the widths.
    reach = min(1 + 0.3 * n_knots, np.sqrt(2 * np.log(max(n_paths / _PATHS_PER_RAMP, 2))) - 0.3)
    places = (ndtr(np.linspace(-reach, reach, n_knots + 2)) * (n_paths - 1)).astype(int)
    ramps, variables = [np.empty((0, n_inputs))], []
    for j in varying:
        points = np.sort(inputs[j])[places]
        points = points[np.diff(points, prepend=-np.inf) > 1e-6]
        widths = (points[2:] - points[:-2]) / 2
        block = np.zeros((len(widths), n_inputs))
        block[:, j], block[:, -1] = 1 / widths, -points[1:-1] / widths
        ramps.append(block)
        variables += [j] * len(widths)
    return np.vstack(ramps), np.array(variables, int)


class DirectionLearner:
    """A small network that follows the value from date to date, and shows where it bends.

    It is fitted to the next date's value, which has no noise, and continues from its last fit.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._training: network_training.Training | None = None

    def ramps(self, inputs: Array, values: Array) -> Array:
        """Return the ramps of a fit to these values. One variable has no need of any."""
        n_varying, n_paths = int(inputs[:-1].any(axis=1).sum()), min(len(values), _TRAINING_PATHS)
        n_units = min(8 + 2 * n_varying, _MOST_UNITS, n_paths // (4 * len(inputs)))
        if n_varying < 2 or not n_units or not np.ptp(values):
            return np.empty((0, len(inputs)))
        rows = self._rng.choice(len(values), n_paths, replace=False)
        inputs, y = inputs[:, rows], (values[rows] - values.mean()) / values.std()
        state = self._training or network_training.random_start(inputs, n_units, 0, self._rng)
        error = np.mean((y - state.network.values(inputs)) ** 2)
        # A network that starts from nothing has plateaus to cross, so it gets every spell.
        enough = 0.0 if self._training is None else _NEGLIGIBLE
        for _ in range(_MOST_SPELLS):
            data = inputs, y, Weighting(np.ones(n_paths))
            state = network_training.train(
                state, *data, _STEPS, self._rng, keep_decay=True, rough=True
            )
            before, error = error, np.mean((y - state.network.values(inputs)) ** 2)
            if error > (1 - enough) * before or error < 1e-5:
                break
        self._training = state
        return state.network.split()[0]


def ramps_one_date_earlier(ramps: Array, inputs: Array, earlier: Array) -> Array:
    """Return ramps that bend where the expectations of these do, given the ``earlier`` inputs.

    Each is widened by the noise of the step, and gets a neighbour on either side.
    """
    if not len(ramps):
        return ramps
    drift = np.linalg.lstsq(earlier @ earlier.T, earlier @ inputs.T, rcond=1e-10)[0].T
    noise = inputs - drift @ earlier
    variances = np.vecdot(ramps @ (noise @ noise.T), ramps) / inputs.shape[1]
    centred = ramps @ drift / np.sqrt(1 + _WIDTH_OF_NOISE**2 * variances)[:, None]
    shift = np.eye(len(inputs))[-1]
    return np.vstack([centred, centred - shift, centred + shift])
