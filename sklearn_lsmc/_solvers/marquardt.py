"""Fitting a small network by Levenberg-Marquardt steps, with weight decay set by the evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._utils.parallel import row_blocks
from .._utils.typing import Array
from . import evidence
from .network import Network
from .systematic import systematic_counts

#: The curvature (the Gauss-Newton matrix) is estimated from at most this many rows, because it is
#: the expensive part of a step. The gradient and the cost use all rows, so the optimum for a given
#: weight decay is unchanged.
_CURVATURE_ROWS = 8_192
#: The same limit for a ``rough`` fit, which accepts less accurate steps to save more time.
_ROUGH_CURVATURE_ROWS = 3_072
#: Samples of up to this many rows are quick to fit in double precision. Larger ones use single.
_DOUBLE_ROWS = 2_048
#: The curvature's diagonal is raised by this share, so that rounding in double or single precision
#: does not make the matrix indefinite.
_DOUBLE_JITTER, _SINGLE_JITTER = 1e-10, 1e-5
#: The number of rows that are processed at a time, which keeps the temporary arrays small.
_BLOCK = 2_048
#: Blocks for the curvature are shorter, because they hold a derivative for every parameter.
_CURVATURE_BLOCK = _BLOCK // 2
#: Each unit's starting weights are scaled by a random number from this range, so that a network
#: starts with both gentle and sharp bends in the standardised factors.
_START_STEEPNESS = 0.5, 2.0
#: The standard deviation of the starting output weights. They are small, so that a network starts
#: almost flat, but not zero, which would leave the hidden weights without a gradient.
_START_OUTPUT_STD = 0.1
#: The starting weight decay of the hidden weights. It is weaker than the decay of one on the other
#: weights, so that the units can move and sharpen before the decay is first estimated.
_START_HIDDEN_DECAY = 0.3
#: One network in this many has the bounded activation, which suits a value that levels off. The
#: others have ramps, which suit option-like values. Mixing the two makes the ensemble more varied.
_BOUNDED_EVERY = 3
#: The weight decay is re-estimated once in this many steps, which lets the weights adapt to it.
_DECAY_EVERY = 3
#: It is not re-estimated before this step, while the weights are still close to their random start.
_FIRST_DECAY = 5
#: An update changes the decay by at most this factor, so that one poor estimate does little harm.
_DECAY_CHANGE = 5.0
#: The decay is capped at this, so that weights which were pruned early can still grow again.
_MOST_DECAY = 1e4
#: The decay is the evidence rule's estimate times a severity, which is the first number plus the
#: second for each input. The more factors there are, the more directions a unit can search for one
#: that fits the noise, and the evidence rule does not allow for that search.
_BASE_SEVERITY, _SEVERITY_PER_INPUT = 1.1, 0.06
#: The severity stops growing at this value, which is reached at 18 factors. It is a compromise
#: between pruning the factors that only fit noise and keeping the weak ones that matter.
_MOST_SEVERITY = 2.2
#: The damping of the first step, relative to the curvature of a standardised linear term. It is
#: small, so that a nearly full Gauss-Newton step is tried first.
_START_DAMPING = 0.01
#: The damping is divided by the first number after a successful step, and multiplied by the second
#: after a failed one. Since the two differ, it does not just alternate between the same two values.
_DAMPING_FALL, _DAMPING_RISE = 4, 5
#: A step is given up after this many failures. The damping has by then risen so far that the step
#: is tiny, so it is reset to at most its starting value.
_ATTEMPTS = 8
#: Training stops once this many consecutive steps, which span two updates of the decay, have
#: together lowered the cost by less than this many noise variances. That is one unit of log
#: likelihood, which is too little to matter statistically.
_PATIENCE, _NEGLIGIBLE_GAIN = 6, 2.0
#: It does not stop before this step, so that the first updates of the decay can take effect.
_FEWEST_STEPS = 2 * _PATIENCE


@dataclass(frozen=True, eq=False)
class Training:
    """The state of training: a network, and the weight decay of each of its parameters."""

    network: Network
    ridges: Array


def random_start(inputs: Array, n_units: int, index: int, rng: np.random.Generator) -> Training:
    """Return a random starting state for the network at position ``index`` in an ensemble."""
    n_factors = len(inputs) - 1
    steepness = rng.uniform(*_START_STEEPNESS, (n_units, 1))
    slopes = steepness * rng.normal(size=(n_units, n_factors)) / np.sqrt(max(n_factors, 1))
    hidden = np.column_stack([slopes, steepness * rng.normal(size=(n_units, 1))])
    output = _START_OUTPUT_STD * rng.normal(size=n_units)
    parameters = np.concatenate([hidden.ravel(), output, np.zeros(n_factors + 1)])
    hidden_ridges = np.full(hidden.size, _START_HIDDEN_DECAY)
    ridges = np.concatenate([hidden_ridges, np.ones(n_units + n_factors)])
    network = Network(parameters, n_units, bounded=index % _BOUNDED_EVERY == 1)
    return Training(network, np.append(ridges, evidence.FREE))


def sharpened(state: Training, factor: float) -> Training:
    """Make each ramp's bend ``factor`` times narrower, keeping the straight lines on both sides."""
    hidden, output, skip = state.network.split()
    gains = np.repeat([factor, 1 / factor, 1.0], [hidden.size, len(output), len(skip)])
    network = replace(state.network, parameters=gains * state.network.parameters)
    return Training(network, state.ridges / gains**2)


def train(
    start: Training,
    inputs: Array,
    y: Array,
    weights: Array,
    n_steps: int,
    rng: np.random.Generator,
    *,
    keep_decay: bool = False,
    rough: bool = False,
) -> Training:
    """Take up to ``n_steps`` steps from ``start``.

    With ``keep_decay``, the weight decay is not re-estimated. With ``rough``, the curvature is
    estimated from fewer rows, and is reused until the decay is next updated or a step fails.
    """
    problem = _Problem(inputs, y, weights, rng, _ROUGH_CURVATURE_ROWS if rough else _CURVATURE_ROWS)
    network, ridges = start.network, start.ridges
    rss, descent = problem.misfit(network)
    precision = evidence.noise_precision(rss, len(y), 0.0)
    damping, is_stale = _START_DAMPING, True
    gains = np.zeros(n_steps)
    for step in range(1, n_steps + 1):
        if is_stale or step % _DECAY_EVERY == 0:
            gram = problem.curvature(network)
        is_stale = not rough or step < _FIRST_DECAY
        if not keep_decay and step >= _FIRST_DECAY and step % _DECAY_EVERY == 0:
            ridges, n_determined = _new_decay(network, gram, precision, ridges, problem.jitter)
            precision = evidence.noise_precision(rss, len(y), n_determined)
        cost = precision * rss + ridges @ network.parameters**2
        downhill = precision * descent - ridges * network.parameters
        for _ in range(_ATTEMPTS):
            damped_ridges = ridges + damping * precision * len(y)
            factor = evidence.cholesky(gram, precision, damped_ridges, problem.jitter)
            move = lapack.dpotrs(factor, downhill, lower=True)[0]
            trial = replace(network, parameters=network.parameters + move)
            trial_rss, trial_descent = problem.misfit(trial)
            gain = cost - precision * trial_rss - ridges @ trial.parameters**2
            if gain > 0:
                gains[step - 1] = gain
                network, rss, descent = trial, trial_rss, trial_descent
                damping /= _DAMPING_FALL
                break
            damping, is_stale = _DAMPING_RISE * damping, True
        else:
            damping = min(damping, _START_DAMPING)
        if step >= _FEWEST_STEPS and gains[step - _PATIENCE : step].sum() < _NEGLIGIBLE_GAIN:
            break
    return Training(network, ridges)


def _new_decay(
    network: Network, gram: Array, precision: float, ridges: Array, jitter: float
) -> tuple[Array, float]:
    """Return the updated weight decay of each parameter, and the effective number of parameters.

    The hidden weights of each factor share one decay. So do the hidden biases, the output weights
    and the weights of the skip connection.
    """
    hidden, output, skip = network.split()
    n_inputs = len(skip)
    groups = np.concatenate(
        [
            np.tile(np.arange(n_inputs), len(hidden)),
            np.full(len(output), n_inputs),
            np.full(n_inputs - 1, n_inputs + 1),
            [n_inputs + 2],
        ]
    )
    root = evidence.posterior_root(gram, precision, ridges, jitter)
    determined = evidence.determined_shares(root, ridges)
    severity = min(_BASE_SEVERITY + _SEVERITY_PER_INPUT * n_inputs, _MOST_SEVERITY)
    wanted = evidence.shared_ridges(determined, network.parameters, groups, severity)
    ridges = np.clip(wanted, ridges / _DECAY_CHANGE, ridges * _DECAY_CHANGE)
    ridges[-1] = evidence.FREE
    return np.minimum(ridges, _MOST_DECAY), float(determined.sum())


class _Problem:
    """The sample in blocks, and the subsample from which the curvature is estimated."""

    def __init__(
        self, inputs: Array, y: Array, weights: Array, rng: np.random.Generator, n_rows: int
    ) -> None:
        is_small = len(y) <= _DOUBLE_ROWS
        dtype = np.float64 if is_small else np.float32
        self.jitter = _DOUBLE_JITTER if is_small else _SINGLE_JITTER
        self._blocks = [
            (inputs[:, rows].astype(dtype), y[rows].astype(dtype), weights[rows].astype(dtype))
            for rows in row_blocks(len(y), _BLOCK)
        ]
        if len(y) > n_rows:
            # Rows with large weights or extreme factors contribute most to the curvature, so they
            # are picked more often.
            chances = weights * np.einsum("ij,ij->j", inputs, inputs)
            chances *= n_rows / chances.sum()
            picked = np.flatnonzero(systematic_counts(chances, n_rows, rng))
            inputs, weights = inputs[:, picked], (weights / np.minimum(chances, 1))[picked]
        self._curvature_blocks = [
            (inputs[:, rows].astype(dtype, order="C"), np.sqrt(weights[rows]).astype(dtype))
            for rows in row_blocks(len(weights), _CURVATURE_BLOCK)
        ]

    def misfit(self, network: Network) -> tuple[float, Array]:
        rss, descent = 0.0, np.zeros(len(network.parameters))
        for block in self._blocks:
            block_rss, block_descent = network.misfit(*block)
            rss += block_rss
            descent += block_descent
        return rss, descent

    def curvature(self, network: Network) -> Array:
        gram = np.zeros((len(network.parameters),) * 2)
        for inputs, root_weights in self._curvature_blocks:
            jacobian = network.features(inputs)
            jacobian *= root_weights
            gram += jacobian @ jacobian.T
        return gram
