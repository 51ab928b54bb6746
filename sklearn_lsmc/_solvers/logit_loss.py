"""The multinomial logit's loss and its derivatives, from blocks of the design."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .kernels import pair_indices, weighted_products

#: The exponential of a logit up to this size is far from overflowing.
_SAFE_LOGIT = 600.0
#: In single precision, logits are capped at this value and floored at minus twice this value.
#: Products of smaller probabilities would be subnormal numbers, which are slow to compute with.
_SAFE_SINGLE_LOGIT = 12.0
#: Single precision cannot resolve a curvature below this share of the rows' total weight.
_LEAST_SINGLE_CURVATURE = 1e-5
#: This many bytes of the design are kept between passes, as a compromise between memory and time.
#: The rest is rebuilt in each pass.
_CACHED_BYTES = 250_000_000
#: The Hessian's diagonal is raised by this share of its largest entry. Cancellation leaves errors
#: near 1e-16 of that entry, which could otherwise make the matrix indefinite.
_HESSIAN_JITTER = 1e-13
#: Bounds on the relative rounding error of the loss in each precision. The line search does not
#: count a rise within this error as a failure.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 3e-7, 1e-13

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
    """The penalised negative log-likelihood. Class 0 has a logit of zero.

    With ``single`` it works in single precision, which is over twice as fast, until ``refine``
    is called or a Hessian turns out too ill-conditioned for that.
    """

    def __init__(
        self,
        design: Blocks,
        labels: Array,
        weights: Array | None,
        shape: tuple[int, int],
        ridge: float,
        single: bool,
    ) -> None:
        self.design = design
        self.weights = weights
        self.shape = shape
        self.single = single
        self.n_rows = len(labels)
        self.mass = len(labels) if weights is None else weights.sum()
        # Penalising deviations from the mean logit treats every class alike.
        self.contrast = np.eye(shape[0]) - 1 / (shape[0] + 1)
        self.ridges = np.full(shape[1], ridge)
        self._cache: list[Array] = []
        self._caching = True
        # The labels enter only through these sums, so no later pass needs them.
        self.observed = np.zeros(shape)
        classes = np.arange(1, shape[0] + 1, dtype=labels.dtype)[:, None]
        for block, rows in self._blocks(exact=True):
            scale = 1.0 if weights is None else weights[rows]
            self.observed += ((labels[rows] == classes) * scale) @ block.T

    def refine(self) -> None:
        """Work in double precision from now on."""
        if self.single:
            self.single = False
            self._cache = []
            # One pass often suffices, so the design is kept only from the second.
            self._caching = False

    def _blocks(self, exact: bool = False) -> Iterator[tuple[Array, slice]]:
        """Yield each block with its slice of rows, from the cache first and then newly built.

        With ``exact``, newly built blocks are yielded in double precision, even if they are cached
        in single precision.
        """
        dtype = np.dtype(np.float32 if self.single else np.float64)
        bytes_per_row = self.shape[1] * dtype.itemsize
        room = _CACHED_BYTES // bytes_per_row if self._caching else 0
        self._caching = True
        done = 0
        for block in self._cache:
            rows = slice(done, done + block.shape[1])
            done = rows.stop
            yield block, rows
        if done >= self.n_rows:
            return
        for block in self.design(done):
            rows = slice(done, done + block.shape[1])
            done = rows.stop
            fits_in_cache = done <= room
            converted = block.astype(dtype, copy=fits_in_cache)
            if fits_in_cache:
                self._cache.append(converted)
            yield (block if exact else converted), rows

    def __call__(self, flat: Array, curvature: bool = False) -> Point:
        """Return the loss, its gradient and, if asked, its Hessian."""
        n_logits, n_terms = self.shape
        coef = flat.reshape(self.shape)
        shrink = self.contrast @ coef * self.ridges
        loss = float(np.vdot(coef, shrink / 2 - self.observed))
        gradient = shrink - self.observed
        n_pairs = n_logits * (n_logits + 1) // 2 if curvature else 0
        pairs = np.zeros((n_pairs, n_terms, n_terms))
        for block, rows in self._blocks():
            probabilities, log_total = _normalise(coef.astype(block.dtype, copy=False) @ block)
            weighted = probabilities
            if self.weights is not None:
                weights = self.weights[rows].astype(block.dtype, copy=False)
                weighted = probabilities * weights
                log_total *= weights
            loss += float(log_total.sum())
            gradient += weighted @ block.T
            if curvature:
                pairs += weighted_products(block, _covariances(probabilities, weighted))
        scale = abs(loss) + np.vdot(np.abs(coef), np.abs(self.observed))
        rounding = float(scale) * (_SINGLE_ROUNDING if self.single else _DOUBLE_ROUNDING)
        if not curvature:
            return Point(loss, gradient.ravel(), rounding, hessian=pairs, inverse=pairs)
        hessian = self._hessian(pairs)
        inverse = invert(hessian)
        if self.single and not self._single_resolves(inverse):
            self.refine()
            return self(flat, curvature)
        return Point(loss, gradient.ravel(), rounding, hessian, inverse)

    def _hessian(self, pairs: Array) -> Array:
        """Assemble the Hessian from the unsigned block of each pair of classes, and the ridges."""
        n_logits, n_terms = self.shape
        first, second = pair_indices(n_logits)
        pairs[first != second] *= -1
        hessian = np.empty((n_logits, n_terms, n_logits, n_terms))
        hessian[first, :, second] = hessian[second, :, first] = pairs
        terms = np.arange(n_terms)
        hessian[:, terms, :, terms] += np.multiply.outer(self.ridges, self.contrast)
        return hessian.reshape(n_logits * n_terms, -1)

    def _single_resolves(self, inverse: Array) -> bool:
        """Return whether single precision resolves the Hessian's smallest curvature."""
        return np.abs(inverse).max() * self.mass * _LEAST_SINGLE_CURVATURE < 1


def _normalise(logits: Array) -> tuple[Array, Array]:
    """Return the probabilities of all classes but the first, and the log of the normaliser."""
    single = logits.dtype == np.float32
    peak = None
    if logits.max() > (_SAFE_SINGLE_LOGIT if single else _SAFE_LOGIT):
        peak = logits.max(axis=0, initial=0.0)
        logits -= peak
    if single:
        logits.clip(-2 * _SAFE_SINGLE_LOGIT, _SAFE_SINGLE_LOGIT, out=logits)
    odds = np.exp(logits, out=logits)
    total = odds.sum(axis=0)
    total += 1.0 if peak is None else np.exp(-peak)
    odds *= 1 / total
    log_total = np.log(total, out=total)
    if peak is not None:
        log_total = log_total + peak
    return odds, log_total


def _covariances(probabilities: Array, weighted: Array) -> Array:
    """Return the absolute value of the weighted covariance of each pair of classes."""
    n_logits, n_rows = probabilities.shape
    sizes = np.empty((n_logits * (n_logits + 1) // 2, n_rows), probabilities.dtype)
    for k, own in enumerate(probabilities):
        start = k * (k + 1) // 2
        np.multiply(weighted[:k], own, out=sizes[start : start + k])
        np.multiply(weighted[k], np.abs(1 - own), out=sizes[start + k])
    return sizes
