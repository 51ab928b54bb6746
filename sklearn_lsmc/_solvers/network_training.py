"""Training a small network, with weight decay set by the evidence."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._utils.typing import Array
from . import evidence
from .marquardt import Descent, Problem, Schedule
from .network import Network
from .noise import Weighting

#: The curvature is estimated from at most this many rows, because it is the expensive part of a
#: step.
_CURVATURE_ROWS = 8_192
#: The same limit for a ``rough`` fit, which accepts less accurate steps to save more time.
_ROUGH_CURVATURE_ROWS = 3_072
#: A large sample takes this share of its steps on this many rows, which are enough to find the
#: shape. The rows are in random order.
_EARLY_SHARE, _EARLY_ROWS = 0.65, 2**14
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
#: The weight decay is not re-estimated before this step, while the weights are still close to their
#: random start.
_FIRST_DECAY = 5
#: The decay is capped at this, so that weights which were pruned early can still grow again.
_MOST_DECAY = 1e4
#: The damping of the first step, relative to the curvature of a standardised linear term. It is
#: small, so that a nearly full Gauss-Newton step is tried first.
_START_DAMPING = 0.01
#: Training stops after this many steps without a real gain, which span two updates of the decay.
_PATIENCE = 6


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


def train(
    start: Training,
    inputs: Array,
    y: Array,
    weighting: Weighting,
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
    if len(y) > 2 * _EARLY_ROWS:
        some, n_early = slice(_EARLY_ROWS), round(_EARLY_SHARE * n_steps)
        early = inputs[:, some], y[some], weighting._replace(weights=weighting.weights[some])
        start = train(start, *early, n_early, rng, keep_decay=keep_decay, rough=rough)
        n_steps -= n_early
    problem = Problem(inputs, y, weighting)
    # Rows with large weights or extreme factors contribute most to the curvature.
    chances = weighting.weights * np.einsum("ij,ij->j", inputs, inputs)
    problem.pick_curvature_rows(chances, _ROUGH_CURVATURE_ROWS if rough else _CURVATURE_ROWS, rng)
    schedule = Schedule(n_steps, _START_DAMPING, _FIRST_DECAY, _PATIENCE, rough)
    new_decay = None if keep_decay else partial(_new_decay, start.network)
    fit = Descent(start.network, start.ridges, problem, schedule).run(new_decay)
    return Training(fit.model, fit.ridges)


def _new_decay(network: Network, parameters: Array, determined: Array, ridges: Array) -> Array:
    """Return the updated weight decay of each parameter.

    The hidden weights of each factor share one decay. So do the hidden biases, the output weights
    and the weights of the skip connection.
    """
    hidden, output, skip = network.split()
    n_inputs = len(skip)
    of_hidden = np.tile(np.arange(n_inputs), len(hidden))
    sizes = len(output), n_inputs - 1, 1  # The output weights, the slopes and the intercept.
    groups = np.append(of_hidden, np.repeat(n_inputs + np.arange(3), sizes))
    severity = evidence.search_severity(n_inputs)
    ridges = evidence.next_ridges(ridges, determined, parameters, groups, severity)
    ridges[-1] = evidence.FREE
    return np.minimum(ridges, _MOST_DECAY)
