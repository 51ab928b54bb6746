"""Fitting a ShockNetwork by Gauss-Newton steps that stay cheap with hundreds of shocks.

The inputs are transformed to be uncorrelated, with unit variance. However many inputs there are,
the hidden units depend mainly on a few linear combinations of them, called the main directions.
Within those directions, a step uses the full Gauss-Newton matrix (the curvature). All remaining
directions have the same curvature, so one small linear system gives the step in them. Only the part
of that step that exceeds its sampling noise is taken. In this way, the main directions gradually
rotate toward the shocks that matter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .._solvers.units import Units
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ._network import ShockNetwork, quick_units
from ._sample import BLOCK_ROWS, PathSample

#: The numbers of step units and of ramp units. They allow a kink in each of twenty assets, with
#: some to spare.
_STEPS, _RAMPS = 10, 24
#: A small sample gets one unit per this many rows, so that it is not overfitted.
_ROWS_PER_UNIT = 25
#: The full curvature covers at most this many directions, because its cost grows with the square of
#: their number.
_MOST_DIRECTIONS = 22
#: A direction is too weak to count as a main one if its singular value is below this share of the
#: largest.
_WEAKEST_DIRECTION = 0.01
#: The curvature is estimated from as many rows as this many multiplications allow, but from at
#: least this many rows per parameter. The gradient always uses all the rows.
_CURVATURE_COST, _ROWS_PER_PARAMETER = 5e8, 3
#: The prior precisions of a hidden weight and of the other weights. Hidden weights must be free to
#: grow large, since they set how sharp a kink or a step is.
_HIDDEN_RIDGE, _OTHER_RIDGE = 0.001, 5.0
#: In the remaining directions, a step is shrunk to zero unless its squared gradient exceeds this
#: many times what noise alone would give. This keeps the units from following irrelevant shocks.
_SIGNIFICANT = 1.3
#: Training ends after ``_MOST_ITERATIONS`` steps, or once the last ``_PATIENCE`` steps have cut the
#: held-out error by less than the share ``_NEGLIGIBLE``. These trade time against remaining noise.
_MOST_ITERATIONS, _PATIENCE, _NEGLIGIBLE = 70, 12, 0.03
#: With this many rows and inputs, a random start is first improved by cheap steps on small batches.
#: They would overfit fewer rows, as they have no ridge. With fewer inputs, the Gauss-Newton steps
#: do better on their own, especially on jumps and on rare, large payoffs.
_ROWS_FOR_BATCHES, _INPUTS_FOR_BATCHES = 2_000, 16
#: The cheap steps visit each row this many times, or stop at this number of steps. More passes
#: would overfit, and more steps would gain less than Gauss-Newton steps in the same time.
_PASSES, _MOST_BATCH_STEPS = 60, 2_000
#: With this many rows, the cheap steps do most of the work, and this many others can finish it.
_MANY_ROWS, _ITERATIONS_AFTER_BATCHES = 20_000, 22
#: A cheap step moves a unit's weights by at most about this distance. Longer steps leave
#: noise in the weights of the shocks that do not matter.
_BATCH_STEP_LENGTH = 0.2
#: The rows in a batch. With fewer, Python's overhead would take most of a step's time.
_BATCH_ROWS = 512
#: Each cheap step adds these shares to the running means of the gradient and of its square. The
#: first is Adam's usual one. The second is higher than usual, as there are only thousands of steps.
_GRADIENT_SHARE, _SQUARE_SHARE = 0.1, 0.01
#: A warm start needs less patience, because it is already past the early plateaus of the error.
_CONTINUED_PATIENCE = 5
#: A warm start is used only if it has at least this share of the units that the sample supports. A
#: smaller network would limit the fit.
_WARM_START_SHARE = 0.75
#: The initial Levenberg-Marquardt damping per row. It is divided by the second number after a
#: successful step, and multiplied by the third after a failed one. Less damping gives longer steps,
#: which fail more often.
_FIRST_DAMPING, _DAMPING_DECREASE, _DAMPING_INCREASE = 0.01, 5, 6
#: A step is abandoned after this many attempts, by which time the damping has grown thousands of
#: times.
_ATTEMPTS = 6
#: The curvature's diagonal is raised by this share, to make up for single precision.
_JITTER = 1e-5
#: The output weights start this small, so that the initial network is close to the linear fit.
_FIRST_OUTPUT_SCALE = 0.02
#: A long path's linear effect is cut into this many periods, as a payoff may depend on the order
#: in which the shocks came as well as on their sum.
_PERIODS = 6
#: This many directions of the strongest curvature are added, since a linear fit cannot find them.
_CURVED = 4


class _Whitening:
    """The transformation to uncorrelated factors and a response, all with unit variance."""

    def __init__(self, sample: PathSample) -> None:
        X = sample.X
        units = Units.of(X)
        self.center, standard = units.center, units.standard(X)
        variances, axes = np.linalg.eigh(standard.T @ standard / len(X))
        varies = variances > 1e-8
        self.to_standard = (axes[:, varies] / np.sqrt(variances[varies])).T / units.scale
        self.y_center, self.y_scale = float(sample.y.mean()), float(sample.y.std()) or 1.0

    def rows(self, sample: PathSample) -> "_Inputs":
        factors = self.to_standard @ (sample.X - self.center).T
        inputs = np.vstack([factors, sample.shocks.T, np.ones(len(sample))], dtype=np.float32)
        y, weights = (sample.y - self.y_center) / self.y_scale, sample.weights
        return _Inputs(inputs, y.astype(np.float32), (weights / weights.mean()).astype(np.float32))

    def to_raw(self, state: "_State") -> ShockNetwork:
        k = len(self.to_standard)
        by_factor = state.weights[:, :k] @ self.to_standard
        weights = np.hstack([by_factor, state.weights[:, k:]])
        weights[:, -1] -= by_factor @ self.center
        skip = self.y_scale * weights[-1]
        skip[-1] += self.y_center
        return ShockNetwork(weights[:-1], self.y_scale * state.output, skip, state.n_steps)

    def from_raw(self, network: ShockNetwork) -> "_State":
        d, weights = len(self.center), np.vstack([network.hidden, network.skip])
        weights[:, -1] += weights[:, :d] @ self.center
        weights[-1, -1] -= self.y_center
        weights[-1] /= self.y_scale
        scale = np.linalg.norm(self.to_standard, axis=0)  # Keeps the inverse free of the units.
        scale[scale == 0] = 1
        by_factor = (weights[:, :d] / scale) @ np.linalg.pinv(self.to_standard / scale)
        weights = np.hstack([by_factor, weights[:, d:]])
        return _State(weights, network.output / self.y_scale, network.n_steps)


class _Inputs(NamedTuple):
    """``inputs`` has one row per factor and per shock, and then a row of ones."""

    inputs: Array
    y: Array
    weights: Array


class _State(NamedTuple):
    """A network on the standardised data. The last row of ``weights`` is the skip connection."""

    weights: Array
    output: Array
    n_steps: int

    def ridges(self) -> Array:
        """Return the ridge of each row of ``weights``."""
        return np.append(np.full(len(self.output), _HIDDEN_RIDGE), _OTHER_RIDGE)

    def penalty(self) -> float:
        """Return the ridges times the squared weights."""
        of_outputs = _OTHER_RIDGE * self.output @ self.output
        return float(self.ridges() @ np.square(self.weights).sum(axis=1) + of_outputs)


class _ForwardPass:
    """A forward pass: the activations, the derivative in each unit's input, and the residuals."""

    def __init__(self, state: _State, rows: _Inputs) -> None:
        weights, output = state.weights.astype(np.float32), state.output.astype(np.float32)
        slopes = np.empty((len(weights), len(rows.y)), np.float32)
        units, residuals, slopes[-1] = np.empty_like(slopes[:-1]), rows.y.copy(), 1.0
        for block in row_blocks(len(rows.y), BLOCK_ROWS):
            sums = weights @ rows.inputs[:, block]
            quick_units(sums[:-1], state.n_steps, units[:, block], slopes[:-1, block])
            slopes[:-1, block] *= output[:, None]
            residuals[block] -= output @ units[:, block] + sums[-1]
        self.units, self.slopes, self.residuals = units, slopes, residuals
        self.rss = float(np.sum(rows.weights * residuals**2, dtype=float))

    def descents(self, rows: _Inputs) -> tuple[Array, Array]:
        """Return minus half the gradient of ``rss``, in the weights and in the outputs."""
        weighted = rows.weights * self.residuals
        return self.slopes @ (rows.inputs * weighted).T, self.units @ weighted


def fit_network(
    train: PathSample, held_out: PathSample, start: ShockNetwork | None, rng: np.random.Generator
) -> ShockNetwork:
    """Train a network, and return the iterate that does best on the held-out rows."""
    scaling = _Whitening(train)
    rows, held_out_rows = scaling.rows(train), scaling.rows(held_out)
    n_units = min(_STEPS + _RAMPS, max(len(train) // _ROWS_PER_UNIT, 1))
    n_iterations = _MOST_ITERATIONS
    if start is None or len(start.output) < _WARM_START_SHARE * n_units:
        state, patience = _random_start(rows, len(scaling.to_standard), n_units, rng), _PATIENCE
        if len(train) >= _ROWS_FOR_BATCHES and len(rows.inputs) >= _INPUTS_FOR_BATCHES:
            state = _trained_on_batches(state, rows, rng)
            n_iterations = _ITERATIONS_AFTER_BATCHES if len(train) >= _MANY_ROWS else n_iterations
    else:
        state, patience = scaling.from_raw(start), _CONTINUED_PATIENCE
    best, errors = state, [_ForwardPass(state, held_out_rows).rss]
    current, damping = _ForwardPass(state, rows), _FIRST_DAMPING
    for _ in range(n_iterations):
        state, current, damping = _damped_step(state, current, rows, damping, rng)
        errors.append(_ForwardPass(state, held_out_rows).rss)
        best = state if errors[-1] <= min(errors) else best
        before = min(errors[:-patience], default=math.inf)
        if min(errors) > (1 - _NEGLIGIBLE) * before:
            break
    return scaling.to_raw(best)


def _random_start(rows: _Inputs, n_factors: int, n_units: int, rng: np.random.Generator) -> _State:
    """Start the units in random mixtures of promising directions, on top of a linear fit."""
    linear, directions = _first_directions(rows, n_factors)
    mixtures = rng.normal(size=(n_units, len(directions))) @ directions
    mixtures /= np.linalg.norm(mixtures, axis=1, keepdims=True) + 1e-300
    hidden = rng.uniform(1, 2, (n_units, 1)) * np.c_[mixtures, rng.normal(size=n_units)]
    n_steps = n_units * _STEPS // (_STEPS + _RAMPS)
    output = _FIRST_OUTPUT_SCALE * rng.normal(size=n_units)
    return _State(np.vstack([hidden, linear]), output, n_steps)


def _first_directions(rows: _Inputs, n_factors: int) -> tuple[Array, Array]:
    """Return a linear fit, and one row per direction, whose length says how promising it is."""
    inputs, y, weights = rows
    n_inputs = len(inputs) - 1
    gram = ((inputs * weights) @ inputs.T).astype(float)
    # The ridge matters only where the inputs are about as many as the rows.
    ridge = n_inputs * np.diag(np.append(np.ones(n_inputs), 0.0))
    linear = np.linalg.solve(gram + ridge, inputs @ (weights * y))
    if n_inputs <= _MOST_DIRECTIONS // 2:
        return linear, np.eye(n_inputs)

    by_factor, by_shock = np.arange(n_factors), np.arange(n_factors, n_inputs)
    effects = [_part(linear[:-1], each) for each in (by_factor, by_shock)]
    periods = [_part(linear[:-1], each) / 2 for each in np.array_split(by_shock, _PERIODS)]
    # By Stein's lemma, this matrix is the mean second derivative along normal inputs.
    residuals = weights * (y - linear.astype(np.float32) @ inputs)
    curvatures, axes = np.linalg.eigh((inputs[:-1] * residuals) @ inputs[:-1].T)
    curved = axes.T[np.argsort(-np.abs(curvatures))[:_CURVED]] / 2
    leading = np.eye(n_inputs)[np.append(by_shock[:_MOST_DIRECTIONS], by_factor[:_MOST_DIRECTIONS])]
    return linear, np.vstack([effects, periods, curved, leading / 4])


def _part(effects: Array, positions: Array) -> Array:
    """Return the unit vector along some of the effects."""
    part = np.zeros(len(effects))
    part[positions] = effects[positions]
    return part / (np.linalg.norm(part) or 1.0)


def _trained_on_batches(state: _State, rows: _Inputs, rng: np.random.Generator) -> _State:
    """Return the state after many cheap steps of Kingma and Ba's (2015) Adam, on batches of rows.

    All the weights of a unit share one step size, so that the many inputs that hardly matter to it
    do not move as fast as the few that do. The rate falls to zero over the second half.
    """
    state = _State(state.weights.astype(np.float32), state.output.astype(np.float32), state.n_steps)
    weights = state.weights, state.output[:, None]
    means = [np.zeros_like(each) for each in weights]
    squares = [np.zeros_like(each[:, :1]) for each in weights]
    rate = _BATCH_STEP_LENGTH / math.sqrt(len(rows.inputs))
    n_steps = min(_PASSES * len(rows.y) // _BATCH_ROWS, _MOST_BATCH_STEPS)
    for step, start in enumerate(rng.integers(len(rows.y) - _BATCH_ROWS + 1, size=n_steps), 1):
        size = rate * min(1, 2 * (1 - step / n_steps)) * math.sqrt(1 - (1 - _SQUARE_SHARE) ** step)
        batch = slice(start, start + _BATCH_ROWS)  # The rows come in random order.
        part = _Inputs(rows.inputs[:, batch], rows.y[batch], rows.weights[batch])
        by_weight, by_output = _ForwardPass(state, part).descents(part)
        descents = by_weight, by_output[:, None]
        for matrix, descent, mean, square in zip(weights, descents, means, squares, strict=True):
            mean += _GRADIENT_SHARE * (descent - mean)
            latest = np.vecdot(descent, descent)[:, None] / descent.shape[1]
            square += _SQUARE_SHARE * (latest - square)
            matrix += mean * (size / (np.sqrt(square) + 1e-12))
    return _State(state.weights.astype(float), state.output.astype(float), state.n_steps)


def _damped_step(
    state: _State, current: _ForwardPass, rows: _Inputs, damping: float, rng: np.random.Generator
) -> tuple[_State, _ForwardPass, float]:
    """Take one step, increasing the damping until the step lowers the cost."""
    n_rows, variance = len(rows.y), max(current.rss / len(rows.y), 1e-10)
    ridges, (descent, by_output) = variance * state.ridges(), current.descents(rows)
    descent = descent - ridges[:, None] * state.weights
    by_output = by_output - variance * _OTHER_RIDGE * state.output
    basis = _basis(state, current)
    within, gram = descent @ basis.T, _curvature(current, rows, basis, rng)
    of_outputs = np.full(len(by_output), variance * _OTHER_RIDGE)
    penalties = np.append(ridges.repeat(len(basis)), of_outputs)
    downhill = np.append(within, by_output)
    n_other = len(rows.inputs) - len(basis)
    outside = descent - within @ basis
    remaining = _RemainingStep(current, rows, outside, n_other) if n_other else None

    cost = current.rss + variance * state.penalty()
    for _ in range(_ATTEMPTS):
        matrix = gram.copy(order="F")
        np.fill_diagonal(matrix, gram.diagonal() * (1 + _JITTER) + penalties + damping * n_rows)
        _, move, failed = lapack.sposv(matrix, downhill, lower=True, overwrite_a=True)
        if failed:
            damping *= _DAMPING_INCREASE
            continue
        weights = state.weights + move[: within.size].reshape(within.shape) @ basis
        if remaining is not None:
            weights += remaining.step(damping * n_rows + ridges[0])
        trial = _State(weights, state.output + move[within.size :], state.n_steps)
        result = _ForwardPass(trial, rows)
        if result.rss + variance * trial.penalty() < cost:
            return trial, result, damping / _DAMPING_DECREASE
        damping *= _DAMPING_INCREASE
    return state, current, min(damping, _FIRST_DAMPING)


def _basis(state: _State, current: _ForwardPass) -> Array:
    """Return the main directions of the network's gradient in its inputs, and the constant."""
    n_inputs = state.weights.shape[1]
    if n_inputs <= _MOST_DIRECTIONS // 2:
        return np.eye(n_inputs)
    # Weight each unit by how much its slope varies. Otherwise the linear skip connection would
    # dominate, and hide the directions of the kinks.
    sizes = np.append(current.slopes[:-1, :BLOCK_ROWS].std(axis=1), 0.0)
    sizes[-1] = sizes.max() / (np.linalg.norm(state.weights[-1, :-1]) or 1.0)
    _, strengths, axes = np.linalg.svd(sizes[:, None] * state.weights[:, :-1], full_matrices=False)
    axes = axes[strengths >= _WEAKEST_DIRECTION * strengths[0]][:_MOST_DIRECTIONS]
    return np.vstack([np.pad(axes, [(0, 0), (0, 1)]), np.eye(1, n_inputs, n_inputs - 1)])


def _curvature(
    current: _ForwardPass, rows: _Inputs, basis: Array, rng: np.random.Generator
) -> Array:
    """Return the lower triangle of the Gauss-Newton matrix.

    Its parameters are the weights along ``basis``, and then the outputs.
    """
    n_rows, n_hidden = len(rows.y), len(current.slopes) * len(basis)
    size = n_hidden + len(current.units)
    n_used = min(max(int(_CURVATURE_COST / size**2), _ROWS_PER_PARAMETER * size), n_rows)
    start = int(rng.integers(n_rows - n_used + 1))  # The rows come in random order.
    gram, basis = np.zeros((size, size), np.float32, order="F"), basis.astype(np.float32)
    for block in row_blocks(n_used, BLOCK_ROWS):
        block = slice(start + block.start, start + block.stop)
        roots = np.sqrt(rows.weights[block])
        jacobian = np.empty((size, len(roots)), np.float32)
        by_unit = jacobian[:n_hidden].reshape(len(current.slopes), len(basis), -1)
        np.multiply(current.slopes[:, None, block], basis @ rows.inputs[:, block] * roots, by_unit)
        jacobian[n_hidden:] = current.units[:, block] * roots
        gram = blas.ssyrk(n_rows / n_used, jacobian.T, 1.0, gram, trans=1, lower=1, overwrite_c=1)
    return gram


class _RemainingStep:
    """The step in the directions that the full curvature leaves out."""

    def __init__(
        self, current: _ForwardPass, rows: _Inputs, descent: Array, n_directions: int
    ) -> None:
        slopes = current.slopes * np.sqrt(rows.weights)
        curvatures, axes = np.linalg.eigh((slopes @ slopes.T).astype(float))
        descent = axes.T @ descent
        slopes *= np.sqrt(rows.weights) * current.residuals
        noise = n_directions * np.sum(axes * ((slopes @ slopes.T) @ axes), axis=0)
        kept = 1 - _SIGNIFICANT * noise / (np.square(descent).sum(axis=1) + 1e-300)
        self.curvatures, self.axes = np.maximum(curvatures, 0), axes
        self.descent = np.clip(kept, 0, 1)[:, None] * descent

    def step(self, penalties: float) -> Array:
        return self.axes @ (self.descent / (self.curvatures + penalties)[:, None])
