"""Fitting a small network by Levenberg-Marquardt steps, with weight decay set by the evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._utils.parallel import row_blocks
from .._utils.typing import Array
from . import evidence
from .network import Network
from .systematic import systematic_counts

#: The curvature comes from this many rows. The gradient and the cost use all.
_CURVATURE_ROWS, _ROUGH_ROWS = 8_192, 3_072
#: Samples above this size are worked in single precision, whose rounding this jitter covers.
_DOUBLE_ROWS, _JITTER = 2_048, 1e-5
_BLOCK = 2_048
#: The decay is set anew every few steps, once a cold network has found its feet...
_DECAY_EVERY, _FIRST_DECAY = 3, 5
#: ...and moves by at most this factor at a time, up to a limit from which it can still return.
_DECAY_CHANGE, _MOST_DECAY = 5.0, 1e4
_ATTEMPTS = 8
#: The fit ends once so many steps have together gained so little, in units of the noise.
_PATIENCE, _NEGLIGIBLE = 6, 2.0


@dataclass(frozen=True, eq=False)
class Training:
    """A network, and the decay of each parameter."""

    network: Network
    ridges: Array


def random_start(inputs: Array, n_units: int, index: int, rng: np.random.Generator) -> Training:
    """Return the start of an ensemble's ``index``-th network: every third one is bounded."""
    n_factors = len(inputs) - 1
    steepness = rng.uniform(0.5, 2.0, (n_units, 1))
    slopes = steepness * rng.normal(size=(n_units, n_factors)) / np.sqrt(max(n_factors, 1))
    hidden = np.column_stack([slopes, steepness * rng.normal(size=(n_units, 1))])
    output = 0.1 * rng.normal(size=n_units)
    parameters = np.concatenate([hidden.ravel(), output, np.zeros(n_factors + 1)])
    ridges = np.concatenate([np.full(hidden.size, 0.3), np.ones(n_units + n_factors)])
    network = Network(parameters, n_units, bounded=index % 3 == 1)
    return Training(network, np.append(ridges, evidence.FREE))


def sharpened(state: Training, factor: float) -> Training:
    """Return a network of ramps that bend so many times more abruptly, between the same lines."""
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

    With ``rough``, the curvature comes from fewer rows, and is kept until the decay is next set or
    a step fails.
    """
    problem = _Problem(inputs, y, weights, rng, _ROUGH_ROWS if rough else _CURVATURE_ROWS)
    network, ridges = start.network, start.ridges
    rss, descent = problem.misfit(network)
    precision = evidence.noise_precision(rss, len(y), 0.0)
    damping, is_stale = 0.01, True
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
            stiffness = ridges + damping * precision * len(y)
            factor = evidence.cholesky(gram, precision, stiffness, problem.jitter)
            move = lapack.dpotrs(factor, downhill, lower=True)[0]
            trial = replace(network, parameters=network.parameters + move)
            trial_rss, trial_descent = problem.misfit(trial)
            gain = cost - precision * trial_rss - ridges @ trial.parameters**2
            if gain > 0:
                gains[step - 1] = gain
                network, rss, descent = trial, trial_rss, trial_descent
                damping /= 4
                break
            damping, is_stale = 5 * damping, True
        else:
            damping = min(damping, 0.01)
        if step >= 2 * _PATIENCE and gains[step - _PATIENCE : step].sum() < _NEGLIGIBLE:
            break
    return Training(network, ridges)


def _new_decay(
    network: Network, gram: Array, precision: float, ridges: Array, jitter: float
) -> tuple[Array, float]:
    """Return a decay for each input, the biases, the outputs and the skip; and the fit's size."""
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
    # The more factors, the more directions a unit can search for one that fits the noise.
    severity = min(1.1 + 0.06 * n_inputs, 2.2)
    wanted = evidence.shared_ridges(determined, network.parameters, groups, severity)
    ridges = np.clip(wanted, ridges / _DECAY_CHANGE, ridges * _DECAY_CHANGE)
    ridges[-1] = evidence.FREE
    return np.minimum(ridges, _MOST_DECAY), float(determined.sum())


class _Problem:
    """The sample in blocks, and the rows that stand for it in the curvature."""

    def __init__(
        self, inputs: Array, y: Array, weights: Array, rng: np.random.Generator, n_rows: int
    ) -> None:
        is_small = len(y) <= _DOUBLE_ROWS
        dtype = np.float64 if is_small else np.float32
        self.jitter = 1e-10 if is_small else _JITTER
        self._blocks = [
            (inputs[:, rows].astype(dtype), y[rows].astype(dtype), weights[rows].astype(dtype))
            for rows in row_blocks(len(y), _BLOCK)
        ]
        if len(y) > n_rows:
            # Heavy rows and remote ones carry the curvature, so they are picked more often.
            chances = weights * np.einsum("ij,ij->j", inputs, inputs)
            chances *= n_rows / chances.sum()
            picked = np.flatnonzero(systematic_counts(chances, n_rows, rng))
            inputs, weights = inputs[:, picked], (weights / np.minimum(chances, 1))[picked]
        self._curvature_blocks = [
            (inputs[:, rows].astype(dtype, order="C"), np.sqrt(weights[rows]).astype(dtype))
            for rows in row_blocks(len(weights), _BLOCK // 2)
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
