"""Growing a sparse network by stepwise regression, while learning how the noise varies.

Each round proposes a few units, frees the weights that would clearly improve the fit, trains the
free weights, and fixes at zero those that no longer matter.
"""

from dataclasses import replace

import numpy as np

from .._utils.parallel import by_blocks
from .._utils.typing import Array
from . import evidence
from .marquardt import Descent, Problem, Schedule
from .noise import Weighting, weigh
from .sparse_network import AMOUNT, BIAS, CONSTANT, DIRECTION, N_SHAPES, SparseNetwork
from .unit_search import promising_indices

#: A network grows for at most this many rounds of this many new units, which limits the time.
_MOST_ROUNDS, _UNITS_PER_ROUND = 10, 3
#: The growth ends once this many rounds have failed to improve the fit.
_FAILED_ROUNDS = 2
#: A weight is freed if its squared t statistic exceeds the first number, and fixed again if that
#: falls below the second. Stricter thresholds understate tails, and looser ones add noise.
_TO_ENTER, _TO_STAY = 4.0, 2.0
#: The statistic of a shape's amount is raised by this factor, as it was picked from only four.
_AMOUNT_FAVOUR = 1.5
#: A round must lower the sum of squares by this many noise variances for each weight that it adds.
#: That is more than Akaike's allowance, because the weights were picked from many.
_COST_PER_WEIGHT = 3.0
#: Besides the amounts, this many fixed weights are examined in full. They are those that score
#: best before their overlap with the free weights is allowed for.
_SHORTLIST = 40
#: The steepness of the first unit, whose index is a linear fit. It bends over the whole sample.
_FIRST_STEEPNESS = 1.5
#: The typical size of each kind of weight, in standard units. A prior variance is the mean square
#: of the free weights of its kind, and of this many more that have the typical size.
_TYPICAL_SIZES, _PRIOR_COUNT = np.array([3.0, 6.0, 0.2, 0.3, 100.0]), 2
#: Fixing weights moves the others, by a linear approximation. It is trusted until the weight of a
#: factor has moved this far.
_MOST_MOVE = 2.0
#: A network grows on at most this many rows, and is then trained on all of them.
_GROWTH_ROWS = 2**15
#: The curvature is estimated from this many rows, because it is the expensive part of a step.
_CURVATURE_ROWS = 2_048
#: There are few parameters, so this many rows can be processed at a time.
_BLOCK = 8_192
#: The damping of the first training step. It is tiny, as training starts close to its optimum.
_START_DAMPING = 1e-5
#: The most steps for each spell of training. It usually converges sooner.
_N_STEPS = 12


class _GrowthRows:
    """The rows on which a network grows, in the precision of their ``problem``."""

    def __init__(
        self, inputs: Array, y: Array, weighting: Weighting, rng: np.random.Generator
    ) -> None:
        self.problem = _problem(inputs, y, weighting, rng)
        self.inputs: Array = inputs.astype(self.problem.dtype, copy=False)
        self.y: Array = y.astype(self.problem.dtype, copy=False)
        self.weights: Array = weighting.weights.astype(self.problem.dtype, copy=False)

    def precision(self, network: SparseNetwork, residuals: Array) -> float:
        return self.problem.precision(float(self.weights @ residuals**2), len(network.parameters))

    def gain(self, before: SparseNetwork, after: SparseNetwork) -> float:
        """Return the fall in the sum of squares in noise variances, less the new weights' cost."""
        old, new = (self.y - network.values(self.inputs) for network in (before, after))
        fall = self.precision(before, old) * float(self.weights @ (old**2 - new**2))
        return fall - _COST_PER_WEIGHT * (len(after.parameters) - len(before.parameters))

    def pick_curvature_rows(self, network: SparseNetwork, rng: np.random.Generator) -> None:
        """Favour the rows that hold a large share of any of the network's shapes."""
        if len(self.y) > _CURVATURE_ROWS:
            squares = network.shapes(self.inputs).reshape(-1, len(self.y)) ** 2
            shares = (1 / (squares @ self.weights + 1e-12)) @ squares
            chances = self.weights * shares.astype(float) + 1e-12
            self.problem.pick_curvature_rows(chances, _CURVATURE_ROWS, rng)

    def trained(self, network: SparseNetwork, n_steps: int) -> SparseNetwork:
        return _trained(network, self.problem, n_steps)


def _problem(inputs: Array, y: Array, weighting: Weighting, rng: np.random.Generator) -> Problem:
    problem = Problem(inputs, y, weighting, _BLOCK)
    problem.pick_curvature_rows(weighting.weights, _GROWTH_ROWS, rng)
    return problem


def _trained(network: SparseNetwork, problem: Problem, n_steps: int) -> SparseNetwork:
    schedule = Schedule(n_steps, _START_DAMPING, first_update=0, patience=1)
    return Descent(network, prior_ridges(network)[network.is_free], problem, schedule).run().model


def prior_ridges(network: SparseNetwork) -> Array:
    """Return one over the prior variance of each weight in the table."""
    kinds = network.kinds
    free, n_kinds = kinds[network.is_free], len(_TYPICAL_SIZES)
    squares = np.bincount(free, network.parameters**2, n_kinds) + _PRIOR_COUNT * _TYPICAL_SIZES**2
    return ((np.bincount(free, minlength=n_kinds) + _PRIOR_COUNT) / squares)[kinds]


def grow(
    inputs: Array,
    y: Array,
    counts: Array,
    weighting: Weighting | None,
    rng: np.random.Generator,
    *,
    from_index: bool = True,
    most_rows: int = _GROWTH_ROWS,
) -> tuple[SparseNetwork, Weighting]:
    """Return a network with as many free weights as the rows support, and the rows' weights.

    The rows must be in random order. Without a ``weighting``, the noise is estimated afresh in each
    round. The start is a linear fit, which ``from_index`` turns into a unit that can bend. Units
    are searched for in the first ``most_rows`` rows.
    """
    some = slice(min(most_rows, _GROWTH_ROWS))
    start = weighting or Weighting(counts / counts.mean())
    rows = _GrowthRows(inputs[:, some], y[some], start._replace(weights=start.weights[some]), rng)
    network, n_failed = rows.trained(_linear_fit(rows, from_index), _N_STEPS), 0
    for _ in range(_MOST_ROUNDS if len(inputs) > 1 and y.any() else 0):
        if weighting is None:
            learned = _noise_weights(network, rows.inputs, rows.y, counts[some])
            rows = _GrowthRows(rows.inputs, rows.y, learned, rng)
        larger = _after_round(network, rows, rng)
        gain = rows.gain(network, larger)
        network = larger if gain > 0 else network
        n_failed += gain < _COST_PER_WEIGHT
        if n_failed == _FAILED_ROUNDS:
            break
    weighting = weighting or _noise_weights(network, inputs, y, counts)
    return _trained(network, _problem(inputs, y, weighting, rng), _N_STEPS), weighting


def _noise_weights(network: SparseNetwork, inputs: Array, y: Array, counts: Array) -> Weighting:
    fitted = by_blocks(lambda rows: network.values(rows.T), inputs.T, _BLOCK).astype(inputs.dtype)
    return weigh(fitted, y - fitted, counts, inputs[:-1])


def _linear_fit(rows: _GrowthRows, as_unit: bool) -> SparseNetwork:
    """Return a linear fit. As a unit, it is a call less a put on its own values."""
    weighted, n_factors = rows.inputs * rows.weights, len(rows.inputs) - 1
    gram, moments = (weighted @ rows.inputs.T).astype(float), weighted @ rows.y
    table = np.zeros((2, n_factors + 1 + N_SHAPES))
    table[1, :-N_SHAPES] = np.linalg.solve(gram + np.eye(len(gram)), moments)
    size = float((table[1, :n_factors] @ rows.inputs[:-1]).std()) / _FIRST_STEEPNESS
    if as_unit and size:
        table[0, :n_factors], table[0, -N_SHAPES:-2] = table[1, :n_factors] / size, (size, -size)
        table[1, :n_factors] = 0
    is_free = table != 0
    is_free[:, n_factors] = True
    return SparseNetwork.of(table, is_free)


def _after_round(
    network: SparseNetwork, rows: _GrowthRows, rng: np.random.Generator
) -> SparseNetwork:
    """Return the network after one round of growth."""
    known = network.table[:, : -N_SHAPES - 1]
    data = rows.inputs[:-1], rows.y - network.values(rows.inputs), rows.weights
    indices = promising_indices(*data, known, _UNITS_PER_ROUND, rng)
    units = np.pad(indices, [(0, 0), (0, N_SHAPES)])
    table, is_free = np.vstack([units, network.table]), np.vstack([units != 0, network.is_free])
    larger = SparseNetwork(table[is_free], is_free)
    rows.pick_curvature_rows(larger, rng)
    larger = _with_freed_weights(larger, rows)
    if len(larger.parameters) == len(network.parameters):
        return _pruned(network, rows)
    # A new unit's index can only be improved once its shapes have amounts.
    larger = _with_freed_weights(rows.trained(larger, _N_STEPS // 2), rows)
    return _pruned(rows.trained(larger, _N_STEPS), rows)


def _with_freed_weights(network: SparseNetwork, rows: _GrowthRows) -> SparseNetwork:
    """Free fixed weights by forward selection, in the network's linear approximation."""
    inputs, kinds, table, ridges = rows.inputs, network.kinds, network.table, prior_ridges(network)
    shapes = network.shapes(inputs)
    residuals = rows.y - network.values(inputs, shapes)
    precision = rows.precision(network, residuals)
    pulls = precision * rows.weights * residuals
    descent = network.derivative_sums(inputs, shapes, pulls) - ridges * table
    curvature = ridges + network.derivative_sums(inputs, shapes, precision * rows.weights, 2)
    # A weight that rests on rows with large residuals is less certain than the noise weights say.
    variance = np.maximum(network.derivative_sums(inputs, shapes, pulls**2, 2), curvature)

    is_fixed = ~network.is_free & (kinds >= 0)
    rough = np.where(is_fixed & (kinds != AMOUNT), descent**2 / variance, 0)
    is_listed = is_fixed & ((kinds == AMOUNT) | (rough > np.sort(rough, None)[-_SHORTLIST:][0]))
    is_used = network.is_free | is_listed
    hessian = precision * rows.problem.curvature(SparseNetwork(table[is_used], is_used))
    np.fill_diagonal(hessian, hessian.diagonal() * (1 + rows.problem.jitter) + ridges[is_used])

    old, new = network.is_free[is_used], is_listed[is_used]
    overlap = np.linalg.solve(hessian[old][:, old], hessian[old][:, new])
    remaining = hessian[new][:, new] - hessian[new][:, old] @ overlap
    gradient = descent[is_listed] - descent[network.is_free] @ overlap
    excess, is_freed = (variance / curvature)[is_listed], np.zeros(len(gradient), bool)
    while not is_freed.all():
        scores = gradient**2 / (excess * np.maximum(remaining.diagonal(), ridges[is_listed]))
        best = np.where(is_freed, 0, scores).argmax()
        if is_freed[best] or scores[best] < _TO_ENTER:
            break
        is_freed[best] = True
        column = remaining[best] / max(remaining[best, best], ridges[is_listed][best])
        gradient -= column * gradient[best]
        remaining -= np.outer(column, remaining[best])
    is_free = network.is_free.copy()
    is_free[is_listed] = is_freed
    return SparseNetwork.of(table, is_free)


def _pruned(network: SparseNetwork, rows: _GrowthRows) -> SparseNetwork:
    """Fix at zero the weights that hardly matter, by backward elimination, and train the rest."""
    precision = rows.precision(network, rows.y - network.values(rows.inputs))
    ridges, kinds = prior_ridges(network)[network.is_free], network.kinds[network.is_free]
    gram = rows.problem.curvature(network)
    root = evidence.posterior_root(gram, precision, ridges, rows.problem.jitter)
    covariance, coef = root.T @ root, network.parameters.copy()
    is_kept, may_go = np.ones(len(coef), bool), (kinds != BIAS) & (kinds != CONSTANT)
    while (candidates := np.flatnonzero(is_kept & may_go)).size:
        scores = coef[candidates] ** 2 / np.abs(covariance.diagonal()[candidates])
        scores *= np.where(kinds[candidates] == AMOUNT, _AMOUNT_FAVOUR, 1)
        moves = np.abs(coef - network.parameters)[kinds == DIRECTION]
        if scores.min() > _TO_STAY or moves.max(initial=0) > _MOST_MOVE:
            break
        weakest = candidates[scores.argmin()]
        is_kept[weakest], column = False, covariance[weakest] / covariance[weakest, weakest]
        coef -= column * coef[weakest]
        covariance -= np.outer(column, covariance[weakest])
    is_free = network.is_free.copy()
    is_free[network.is_free] = is_kept
    table = replace(network, parameters=coef).table
    smaller = rows.trained(SparseNetwork.of(table, is_free), _N_STEPS // 2)
    return smaller if rows.gain(network, smaller) > 0 else network  # The approximation can fail.
