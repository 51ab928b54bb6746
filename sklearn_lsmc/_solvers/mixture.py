"""Polynomials that are blended by a softmax gate, and fitting all of them together.

The value is ``sum(p_k * v_k)`` over the pieces k. Its derivative is ``p_k`` times a term for a
coefficient of the polynomial ``v_k``, and ``p_k * (v_k - value)`` times a term for a coefficient of
the gate.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from . import evidence
from .marquardt import Descent, Problem, Schedule

#: In single precision, a logit is kept within this distance of the largest one. Products of smaller
#: probabilities would be subnormal numbers, which are slow to compute with.
_SINGLE_LOGIT_RANGE = 20.0
#: The starting ridge of the gate. It is weaker than the ridge of one on the polynomials, so that
#: the borders can move and sharpen before the ridges are first estimated.
_START_GATE_RIDGE = 0.3
#: The ridges are capped at this, so that coefficients which were pruned early can grow again.
_MOST_RIDGE = 1e5
#: The damping of the first step is this share of the mean squared residual. Training starts from a
#: reasonable fit, so a nearly full Gauss-Newton step is tried first.
_START_DAMPING = 1e-3
#: The ridges are first re-estimated in this step, and training stops after as many steps without a
#: real gain. Both are short, because the start is not random.
_FIRST_UPDATE = _PATIENCE = 3
#: The curvature is estimated from this many rows, or from this many per parameter if that is more.
#: It is the expensive part of a step, and fewer rows would make the steps too inaccurate.
_CURVATURE_ROWS, _CURVATURE_ROWS_PER_PARAMETER = 2_048, 6
#: A piece counts as having at least this many rows, so that an empty one has no influence.
_FEWEST_PIECE_ROWS = 3.0
#: A row belongs to a piece if the piece has at least this probability there. The other rows would
#: cost time and hardly affect the choice.
_LEAST_PROBABILITY = 0.02
#: Along each direction, a piece's rows are put into this many bins of this many standard
#: deviations. A border is tried between each two bins, and training then moves it freely.
_N_BINS, _BIN_WIDTH = 12, 0.5
#: This is added to a piece's variance of each standardised factor, which may be constant in it.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False)
class GatedMixture:
    """A blend of ``n_pieces`` polynomials.

    The inputs have one row per term, starting with the constant. The gate uses the first ``n_gate``
    terms. Each polynomial is a shared one plus a deviation in the first ``n_local`` terms, so that
    a ridge pulls the pieces towards each other. The parameters are the coefficients of the gate,
    then those of the deviations, and then those of the shared polynomial.

    With a user's classifier, its log probabilities are given as the last rows of the inputs. They
    are added to the logits, times one more parameter that comes last. If ``n_local`` is zero, the
    pieces' values are given in those rows instead.
    """

    parameters: Array
    n_pieces: int
    n_gate: int
    n_local: int
    has_classifier: bool = False

    @classmethod
    def of(
        cls, gate: Array, deviations: Array, shared: Array, classifier_scale: float | None = None
    ) -> "GatedMixture":
        """Build a mixture from the three parts that ``split`` returns."""
        centred = gate - gate.mean(axis=0)  # The softmax is the same, and the penalty is smallest.
        scales = [] if classifier_scale is None else [classifier_scale]
        parameters = np.concatenate([centred.ravel(), deviations.ravel(), shared, scales])
        return cls(parameters, len(gate), gate.shape[1], deviations.shape[1], bool(scales))

    def split(self, vector: Array | None = None) -> tuple[Array, Array, Array]:
        """Split the parameters, or ``vector``, into gate, deviations and shared part."""
        vector = self.parameters if vector is None else vector
        middle, end = self.n_pieces * self.n_gate, self.n_pieces * (self.n_gate + self.n_local)
        gate = vector[:middle].reshape(self.n_pieces, self.n_gate)
        deviations = vector[middle:end].reshape(self.n_pieces, self.n_local)
        return gate, deviations, vector[end : len(vector) - self.has_classifier]

    def coefficients(self) -> tuple[Array, Array]:
        """Return each piece's logit, relative to the first piece's, and its whole polynomial."""
        gate, deviations, shared = self.split()
        deviations = np.pad(deviations, [(0, 0), (0, len(shared) - self.n_local)])
        return gate - gate[0], shared + deviations

    def probabilities(self, inputs: Array) -> Array:
        """Return the gate's probabilities, with one row per piece."""
        logits = self.split()[0].astype(inputs.dtype) @ inputs[: self.n_gate]
        if self.has_classifier:
            logits += float(self.parameters[-1]) * inputs[-self.n_pieces :]
        logits -= logits.max(axis=0)
        if inputs.dtype == np.float32:
            np.maximum(logits, -_SINGLE_LOGIT_RANGE, out=logits)
        np.exp(logits, out=logits)
        logits *= 1 / logits.sum(axis=0)
        return logits

    def values(self, inputs: Array) -> Array:
        """Return the blend at each column of ``inputs``."""
        return self._evaluate(inputs)[0]

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the value, with one row per parameter."""
        _, probabilities, slopes = self._evaluate(inputs)
        jacobian = np.empty((len(self.parameters), inputs.shape[1]), inputs.dtype)
        start = 0
        for by_piece, n_terms in ((slopes, self.n_gate), (probabilities, self.n_local)):
            part = jacobian[start : start + self.n_pieces * n_terms]
            shape = self.n_pieces, n_terms, inputs.shape[1]
            np.multiply(by_piece[:, None], inputs[:n_terms], out=part.reshape(shape))
            start += len(part)
        n_shared = len(self.split()[2])
        jacobian[start : start + n_shared] = inputs[:n_shared]
        if self.has_classifier:
            jacobian[-1] = np.einsum("kn,kn->n", slopes, inputs[-self.n_pieces :])
        return jacobian

    def misfit(self, inputs: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""
        values, probabilities, slopes = self._evaluate(inputs)
        residuals = y - values
        weighted = weights * residuals
        terms = (inputs[: max(self.n_gate, self.n_local)] * weighted).T
        by_gate = slopes @ terms[:, : self.n_gate]
        by_piece = probabilities @ terms[:, : self.n_local]
        by_shared = inputs[: len(self.split()[2])] @ weighted
        descent = np.concatenate([by_gate.ravel(), by_piece.ravel(), by_shared])
        if self.has_classifier:
            descent = np.append(descent, np.sum((slopes * inputs[-self.n_pieces :]) @ weighted))
        return float(np.sum(weighted * residuals, dtype=np.float64)), descent

    def _evaluate(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Return the values, the probabilities, and the values' derivatives by each logit."""
        _, deviations, shared = self.split(self.parameters.astype(inputs.dtype))
        probabilities = self.probabilities(inputs)
        if self.n_local:
            local = deviations @ inputs[: self.n_local]
        else:
            local = inputs[-self.n_pieces :].copy()
        blend = np.einsum("kn,kn->n", probabilities, local)
        local -= blend
        local *= probabilities
        return blend + shared @ inputs[: len(shared)], probabilities, local


def start_ridges(mixture: GatedMixture) -> Array:
    """Return the ridges with which training starts."""
    ridges = np.ones(len(mixture.parameters))
    mixture.split(ridges)[0][:] = _START_GATE_RIDGE
    return ridges


def train(
    mixture: GatedMixture,
    ridges: Array,
    problem: Problem,
    term_groups: Array,
    n_steps: int,
    rng: np.random.Generator,
) -> Descent:
    """Fit the gate and the polynomials together, on the error of their blend.

    Terms with the same number in ``term_groups`` share a ridge. The gate, the deviations and the
    shared polynomial each have ridges of their own.
    """
    n_rows = max(_CURVATURE_ROWS, _CURVATURE_ROWS_PER_PARAMETER * len(mixture.parameters))
    problem.pick_curvature_rows(_influence(mixture, problem), n_rows, rng)
    groups = np.full(len(mixture.parameters), 3 * (term_groups.max() + 1))
    for number, part in enumerate(mixture.split(groups)):
        part[:] = term_groups[: part.shape[-1]] + number * (term_groups.max() + 1)

    def new_ridges(parameters: Array, determined: Array, ridges: Array) -> Array:
        ridges = evidence.next_ridges(ridges, determined, parameters, groups, 1.0)
        mixture.split(ridges)[2][:1] = evidence.FREE  # The level of the value is not shrunk.
        return np.minimum(ridges, _MOST_RIDGE)

    damping = _START_DAMPING * problem.misfit(mixture)[0] / len(problem.y)
    schedule = Schedule(n_steps, damping, _FIRST_UPDATE, _PATIENCE)
    return Descent(mixture, ridges, problem, schedule).run(new_ridges)


def _influence(mixture: GatedMixture, problem: Problem) -> Array:
    """Return roughly how much each row adds to the curvature, which is most in a small piece."""
    masses = _FEWEST_PIECE_ROWS + sum(
        mixture.probabilities(inputs) @ weights for inputs, _, weights in problem.blocks()
    )

    def influence(inputs: Array) -> Array:
        sizes = np.sqrt(np.einsum("ij,ij->j", inputs, inputs))
        return sizes * ((1 / masses) @ mixture.probabilities(inputs))

    return problem.weights * problem.by_row(influence)


def split_pieces(
    mixture: GatedMixture, n_pieces: int, problem: Problem, n_factors: int
) -> GatedMixture:
    """Return a mixture of ``n_pieces`` pieces, at most twice as many, with about the same values.

    The linear terms must follow the constant in the inputs. Both halves of a piece start with its
    polynomial, and their logits differ across the border that best explains its residuals.
    """
    inputs, weights = problem.inputs, problem.weights
    gate, deviations, shared = mixture.split()
    probabilities, residuals = mixture.probabilities(inputs), problem.y - mixture.values(inputs)
    linear, polynomials = slice(1, n_factors + 1), mixture.coefficients()[1]
    slopes = np.pad(polynomials, [(0, 0), (0, n_factors)])[:, linear]
    gains, borders = np.zeros(len(gate)), np.zeros_like(gate)
    for k, own in enumerate(probabilities):
        rows = np.flatnonzero(own > _LEAST_PROBABILITY)
        if len(rows) > _FEWEST_PIECE_ROWS and mixture.n_gate > 1:
            shares = (own[rows] * weights[rows]).astype(float)
            neighbours = probabilities[:, rows] @ shares / shares.sum()
            hints = np.array([slopes[k], gate[k, linear] - neighbours @ gate[:, linear]])
            gains[k], borders[k, : n_factors + 1] = _best_border(
                inputs[linear, rows], residuals[rows], shares, hints
            )
    worst = np.argsort(-gains, kind="stable")[: n_pieces - len(gate)]
    halves = gate[worst] - np.log(2) * np.eye(1, mixture.n_gate)
    gate = np.vstack([gate, halves + borders[worst]])
    gate[worst] = halves - borders[worst]
    return GatedMixture.of(gate, np.vstack([deviations, deviations[worst]]), shared)


def _best_border(
    factors: Array, residuals: Array, weights: Array, hints: Array
) -> tuple[float, Array]:
    """Return the best gain from fitting a line on each side of a border, and that border.

    The border is a linear function that is zero on it, with its constant first. It runs across one
    of the ``hints``, a factor, or a direction in which the residuals curve most up or down.
    """
    mass = weights.sum()
    centre = factors @ weights / mass
    factors, residuals = factors - centre[:, None], residuals - residuals @ weights / mass
    weighted = factors * weights
    covariance = weighted @ factors.T / mass + _LEAST_VARIANCE * np.eye(len(factors))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    _, axes = np.linalg.eigh(whiten @ ((weighted * residuals) @ factors.T) @ whiten.T)
    curved = axes[:, [0, -1]].T @ whiten
    directions = np.vstack([np.eye(len(factors)), curved, hints[hints.any(axis=1)]])
    directions /= np.sqrt(np.sum(directions @ covariance * directions, axis=1))[:, None]

    positions = directions @ factors
    bins = np.clip(positions / _BIN_WIDTH + _N_BINS / 2, 0, _N_BINS - 1).astype(np.intp)
    bins += _N_BINS * np.arange(len(directions))[:, None]
    ones = np.broadcast_to(weights, bins.shape)
    moments = ones * positions
    products = ones, moments, moments * positions, ones * residuals, moments * residuals
    sums = [np.bincount(bins.ravel(), each.ravel(), len(bins) * _N_BINS) for each in products]
    below = np.reshape(sums, (len(products), -1, _N_BINS)).cumsum(axis=2)
    gains = (_gain_of_line(*below) + _gain_of_line(*(below[..., -1:] - below)))[:, :-1]
    best, edge = divmod(int(gains.argmax()), _N_BINS - 1)
    offset = directions[best] @ centre + (edge + 1 - _N_BINS / 2) * _BIN_WIDTH
    return float(gains[best, edge]), np.append(-offset, directions[best])


def _gain_of_line(mass: Array, first: Array, second: Array, total: Array, cross: Array) -> Array:
    """Return how far a slightly shrunk line lowers the sum of squares, from weighted sums."""
    mass = mass + _FEWEST_PIECE_ROWS
    spread = second - first**2 / mass + _FEWEST_PIECE_ROWS
    return total**2 / mass + (cross - first * total / mass) ** 2 / spread
