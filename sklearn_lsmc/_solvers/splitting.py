"""Growing a mixture by splitting the pieces that fit worst."""

import numpy as np

from .._utils.typing import Array
from .mixture import FEWEST_PIECE_ROWS, Mixture

#: A row belongs to a piece if the piece has at least this probability there. The other rows would
#: cost time and hardly affect the choice.
_LEAST_PROBABILITY = 0.02
#: Along each direction, a piece's rows are put into this many bins of this many standard
#: deviations. A border is tried between each two bins, and training then moves it freely.
_N_BINS, _BIN_WIDTH = 12, 0.5
#: This is added to a piece's variance of each standardised factor, which may be constant in it.
_LEAST_VARIANCE = 1e-3


def split_pieces(
    mixture: Mixture,
    n_pieces: int,
    inputs: Array,
    y: Array,
    weights: Array,
    n_factors: int,
) -> Mixture:
    """Return a mixture of ``n_pieces`` pieces, at most twice as many, with about the same values.

    The linear terms must follow the constant in ``inputs``. Both halves of a piece start with its
    polynomial, and their logits differ across the border that best explains its residuals.
    """
    gate, deviations, shared = mixture.split()
    probabilities, residuals = mixture.probabilities(inputs), y - mixture.values(inputs)
    linear, polynomials = slice(1, n_factors + 1), mixture.coefficients()[1]
    slopes = np.pad(polynomials, [(0, 0), (0, n_factors)])[:, linear]
    gains, borders = np.zeros(len(gate)), np.zeros_like(gate)
    for k, own in enumerate(probabilities):
        rows = np.flatnonzero(own > _LEAST_PROBABILITY)
        if len(rows) > FEWEST_PIECE_ROWS and mixture.n_gate > 1:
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
    return Mixture.of(gate, np.vstack([deviations, deviations[worst]]), shared)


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
    mass = mass + FEWEST_PIECE_ROWS
    spread = second - first**2 / mass + FEWEST_PIECE_ROWS
    return total**2 / mass + (cross - first * total / mass) ** 2 / spread
