"""Nonlinear least squares by Levenberg-Marquardt steps, with ridges set by the evidence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from scipy.linalg import cho_solve

from .._utils.parallel import row_blocks
from .._utils.typing import Array
from . import evidence
from .noise import Weighting
from .systematic import systematic_counts

#: Samples of up to this many rows are quick to fit in double precision. Larger ones use single.
_DOUBLE_ROWS = 2_048
#: The curvature's diagonal is raised by this share, so that rounding in double or single precision
#: does not make the matrix indefinite.
_DOUBLE_JITTER, _SINGLE_JITTER = 1e-10, 1e-5
#: The number of rows that are processed at a time, which keeps the temporary arrays small.
_BLOCK = 2_048
#: This many bytes of inputs are kept between steps, as a compromise between memory and time. The
#: rest are built again for each step.
CACHED_BYTES = 120_000_000
#: The ridges are re-estimated once in this many steps, which lets the parameters adapt to them.
_RIDGES_EVERY = 3
#: The damping is divided by the first number after a successful step, and multiplied by the second
#: after a failed one. Since the two differ, it does not just alternate between the same two values.
_DAMPING_FALL, _DAMPING_RISE = 4, 5
#: With a reused curvature it falls by this factor, as fewer failures are then the step's fault.
_ROUGH_DAMPING_FALL = 7
#: A step is given up after this many failures. The damping has by then risen so far that the step
#: is tiny, so it is reset to at most its starting value.
_ATTEMPTS = 8
#: A fall in the cost of less than this many noise variances is too little to matter statistically.
#: It is one unit of log likelihood.
_NEGLIGIBLE_GAIN = 2.0

#: A function of the parameters, their determined shares and their ridges that returns new ridges.
RidgeRule = Callable[[Array, Array, Array], Array]


class Differentiable(Protocol):
    """A frozen dataclass whose field ``parameters`` is fitted. Inputs have a column per row."""

    @property
    def parameters(self) -> Array:
        """The parameters, as one vector."""

    def features(self, inputs: Array) -> Array:
        """Return the derivatives of the value, with one row per parameter."""

    def misfit(self, inputs: Array, y: Array, weights: Array) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""


@dataclass(frozen=True)
class Schedule:
    """How long a model is trained, and how cautiously it starts."""

    n_steps: int
    #: The damping of the first step, relative to the curvature of a standardised linear term.
    damping: float
    #: The ridges are not re-estimated before this step.
    first_update: int
    #: Training stops once this many consecutive steps have together gained next to nothing. It
    #: takes at least twice as many, so that the first updates of the ridges can take effect.
    patience: int
    #: Whether the curvature is reused until the ridges are next updated or a step fails.
    reuses_curvature: bool = False


class Problem:
    """A sample in blocks, and the subsample from which the curvature is estimated.

    The gradient and the cost use all rows, so the subsample does not change the optimum for given
    ridges.
    """

    def __init__(self, inputs: Array, y: Array, weighting: Weighting, block: int = _BLOCK) -> None:
        self.inputs, self.y, self._block = inputs, y, block
        self.weights, self.inflation = weighting
        is_small = len(y) <= _DOUBLE_ROWS
        self.dtype = np.float64 if is_small else np.float32
        self.jitter = _DOUBLE_JITTER if is_small else _SINGLE_JITTER
        self._cache: list[tuple[Array, Array, Array]] = []
        self._curvature_blocks: list[tuple[Array, Array]] = []

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the inputs, the responses and the weights of each block of rows."""
        yield from self._cache
        for rows in row_blocks(len(self.y), self._block)[len(self._cache) :]:
            inputs = self.inputs[:, rows].astype(self.dtype, order="C")
            block = inputs, self.y[rows].astype(self.dtype), self.weights[rows].astype(self.dtype)
            if rows.stop * (len(inputs) + 2) * inputs.itemsize <= CACHED_BYTES:
                self._cache.append(block)
            yield block

    def precision(self, rss: float, n_determined: float) -> float:
        """Return one over the noise variance of a row of weight one."""
        return evidence.noise_precision(self.inflation * rss, len(self.y), n_determined)

    def by_row(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function of the inputs that returns one number per row."""
        return np.concatenate([function(inputs) for inputs, _, _ in self.blocks()], dtype=float)

    def pick_curvature_rows(self, chances: Array, n_rows: int, rng: np.random.Generator) -> None:
        """Pick at most ``n_rows`` rows for the curvature, in proportion to ``chances``."""
        picked, weights = np.arange(len(self.y)), self.weights
        if len(self.y) > n_rows:
            chances = chances * (n_rows / chances.sum())
            picked = np.flatnonzero(systematic_counts(chances, n_rows, rng))
            weights = weights[picked] / np.minimum(chances[picked], 1)
        self._curvature_blocks = []
        for rows in row_blocks(len(picked), self._block // 2):  # These hold more for each row.
            inputs = self.inputs[:, picked[rows]].astype(self.dtype, order="C")
            self._curvature_blocks.append((inputs, np.sqrt(weights[rows]).astype(self.dtype)))

    def misfit(self, model: Differentiable) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""
        rss, descent = 0.0, np.zeros(len(model.parameters))
        for block in self.blocks():
            block_rss, block_descent = model.misfit(*block)
            rss += block_rss
            descent += block_descent
        return rss, descent

    def curvature(self, model: Differentiable, is_rough: bool = False) -> Array:
        """Return the Gauss-Newton matrix. If ``is_rough``, it may have single precision."""
        gram = np.zeros((len(model.parameters),) * 2, self.dtype if is_rough else float)
        for inputs, root_weights in self._curvature_blocks:
            jacobian = model.features(inputs)
            jacobian *= root_weights
            gram += jacobian @ jacobian.T
        return gram


class Descent:
    """A ``Differentiable`` model in training, with its ridges and its effective size."""

    def __init__(self, model: Any, ridges: Array, problem: Problem, schedule: Schedule) -> None:
        self.model, self.ridges, self.problem, self.schedule = model, ridges, problem, schedule
        self.rss, self.descent = problem.misfit(model)
        self.n_determined, self.damping = 0.0, schedule.damping
        self.precision = problem.precision(self.rss, self.n_determined)

    def run(self, new_ridges: RidgeRule | None = None) -> Self:
        """Train the model. Without ``new_ridges``, the ridges stay as they are."""
        schedule, patience = self.schedule, self.schedule.patience
        gains: list[float] = []
        for step in range(1, schedule.n_steps + 1):
            is_update = step % _RIDGES_EVERY == 0
            if is_update or step <= schedule.first_update or not schedule.reuses_curvature:
                self._measure_curvature()
            if new_ridges and is_update and step >= schedule.first_update:
                self._update_ridges(new_ridges)
            gains.append(self._step())
            if step >= 2 * patience and sum(gains[-patience:]) < _NEGLIGIBLE_GAIN:
                break
        return self

    def _measure_curvature(self) -> None:
        self.gram = self.problem.curvature(self.model, self.schedule.reuses_curvature)
        self.is_gram_fresh = True

    def _update_ridges(self, new_ridges: RidgeRule) -> None:
        root = evidence.posterior_root(self.gram, self.precision, self.ridges, self.problem.jitter)
        determined = evidence.determined_shares(root, self.ridges)
        self.ridges = new_ridges(self.model.parameters, determined, self.ridges)
        self.n_determined = float(determined.sum())
        self.precision = self.problem.precision(self.rss, self.n_determined)

    def _step(self) -> float:
        """Try ever shorter steps until one lowers the cost, and return by how much it does."""
        gain, fall = 0.0, _ROUGH_DAMPING_FALL if self.schedule.reuses_curvature else _DAMPING_FALL
        for _ in range(_ATTEMPTS):
            if gain := self._try_step():
                self.damping /= fall
                break
            if self.is_gram_fresh:
                self.damping *= _DAMPING_RISE
            else:  # The old curvature may be at fault, and not the length of the step.
                self._measure_curvature()
        else:
            self.damping = min(self.damping, self.schedule.damping)
        self.is_gram_fresh = False
        return gain

    def _try_step(self) -> float:
        """Take a step with the current damping if it lowers the cost, and return the fall."""
        parameters, precision, ridges = self.model.parameters, self.precision, self.ridges
        damped = ridges + self.damping * precision * len(self.problem.y)
        factor = evidence.cholesky(self.gram, precision, damped, self.problem.jitter)
        downhill = (precision * self.descent - ridges * parameters).astype(factor.dtype)
        moved = parameters + cho_solve((factor, True), downhill, check_finite=False)
        trial = replace(self.model, parameters=moved)
        rss, descent = self.problem.misfit(trial)
        cost = precision * self.rss + ridges @ parameters**2
        gain = cost - precision * rss - ridges @ moved**2
        if not gain > 0:
            return 0.0
        self.model, self.rss, self.descent = trial, rss, descent
        return float(gain)
