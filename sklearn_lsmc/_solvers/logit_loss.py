"""The multinomial logit's loss and its derivatives, from blocks of the design."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

#: The exponential of a logit up to this size is far from overflowing.
_SAFE_LOGIT = 600.0
#: This many bytes of the design are kept between passes, as a compromise between memory and time.
#: The rest is rebuilt in each pass.
_CACHED_BYTES = 250_000_000
#: The Hessian's diagonal is raised by this share of its largest entry. Cancellation leaves errors
#: near 1e-16 of that entry, which could otherwise make the matrix indefinite.
_HESSIAN_JITTER = 1e-13
#: A bound on the relative rounding error of the loss. The line search does not count a rise within
#: this error as a failure.
_ROUNDING = 1e-13

#: A function that yields blocks of the design, starting at a given row of the data. Each block has
#: one row per term, starting with the constant.
Blocks = Callable[[int], Iterator[Array]]


class Point(NamedTuple):
    """The loss and its derivatives at one set of coefficients."""

    loss: float
    gradient: Array
    #: The most that rounding may have changed the loss.
    rounding: float
    #: The Hessian and its inverse are empty unless they were asked for.
    hessian: Array
    inverse: Array


def softmax(logits: Array) -> Array:
    """Turn logits into probabilities in place. Each row is a class, and the first must be zero."""
    if logits.max() > _SAFE_LOGIT:
        peak = logits.max(axis=0)
        logits -= np.where(peak > _SAFE_LOGIT, peak, 0.0)
        np.exp(logits, out=logits)
    else:
        np.exp(logits[1:], out=logits[1:])
        logits[0] = 1.0
    logits /= logits.sum(axis=0)
    return logits


def invert(hessian: Array) -> Array:
    """Invert a Hessian. Its diagonal is raised slightly in place."""
    hessian.flat[:: len(hessian) + 1] += _HESSIAN_JITTER * hessian.diagonal().max()
    return np.linalg.inv(hessian)


class LogitLoss:
    """The penalised negative log-likelihood. Class 0 has a logit of zero."""

    def __init__(
        self,
        design: Blocks,
        labels: Array,
        weights: Array | None,
        shape: tuple[int, int],
        ridge: float,
    ) -> None:
        self.design, self.shape = design, shape
        self.weights = np.ones(len(labels)) if weights is None else weights
        self.mass = self.weights.sum()
        # Penalising deviations from the mean logit treats every class alike.
        self.contrast = np.eye(shape[0]) - 1 / (shape[0] + 1)
        self.ridges = np.full(shape[1], ridge)
        self._cache: list[Array] = []
        # The labels enter only through these sums, so no later pass needs them.
        classes = np.arange(1, shape[0] + 1, dtype=labels.dtype)[:, None]
        self.observed = sum(
            ((labels[rows] == classes) * self.weights[rows]) @ block.T
            for block, rows in self._blocks()
        )

    def _blocks(self) -> Iterator[tuple[Array, slice]]:
        """Yield each block with its slice of rows, from the cache first and then newly built."""
        done = 0
        for block in self._cache:
            yield block, slice(done, done := done + block.shape[1])
        for block in self.design(done):
            rows = slice(done, done := done + block.shape[1])
            if done * len(block) * block.itemsize <= _CACHED_BYTES:
                self._cache.append(block.copy())
            yield block, rows

    def __call__(self, flat: Array, curvature: bool = False) -> Point:
        """Return the loss, its gradient and, if asked, its Hessian."""
        coef = flat.reshape(self.shape)
        shrink = self.contrast @ coef * self.ridges
        loss = float(np.vdot(coef, shrink / 2 - self.observed))
        gradient = shrink - self.observed
        hessian = np.zeros((flat.size, flat.size) if curvature else 0)
        for block, rows in self._blocks():
            probabilities, log_total = _normalise(coef @ block)
            weighted = probabilities * self.weights[rows]
            loss += float(log_total @ self.weights[rows])
            gradient += weighted @ block.T
            if curvature:
                hessian += _curvature(block, probabilities, weighted)
        rounding = _ROUNDING * float(abs(loss) + np.vdot(np.abs(coef), np.abs(self.observed)))
        if not curvature:
            return Point(loss, gradient.ravel(), rounding, hessian, inverse=hessian)
        hessian += np.kron(self.contrast, np.diag(self.ridges))
        return Point(loss, gradient.ravel(), rounding, hessian, invert(hessian))


def _curvature(block: Array, probabilities: Array, weighted: Array) -> Array:
    """Return the sum over the rows of ``kron(diag(p) - p p', x x')``, for terms x and weights."""
    n_logits, n_terms = len(probabilities), len(block)
    hessian = np.empty((n_logits, n_terms, n_logits, n_terms))
    for k, other in itertools.combinations_with_replacement(range(n_logits), 2):
        covariance = weighted[k] * ((k == other) - probabilities[other])
        hessian[k, :, other] = hessian[other, :, k] = (block * covariance) @ block.T
    return hessian.reshape(n_logits * n_terms, -1)


def _normalise(logits: Array) -> tuple[Array, Array]:
    """Return the probabilities of all classes but the first, and the log of the normaliser."""
    peak = 0.0
    if logits.max() > _SAFE_LOGIT:
        peak = logits.max(axis=0, initial=0.0)
        logits -= peak
    odds = np.exp(logits, out=logits)
    total = odds.sum(axis=0) + np.exp(-peak)
    odds /= total
    return odds, np.log(total) + peak
