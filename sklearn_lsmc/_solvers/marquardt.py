"""Nonlinear least squares by Levenberg-Marquardt steps, with ridges set by the evidence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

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
_CACHED_BYTES = 120_000_000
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


class Model(Protocol):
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


class Descent(NamedTuple):
    """A trained model, its ridges, its weighted sum of squares and its effective size."""

    model: Any
    ridges: Array
    rss: float
    n_determined: float


class Problem:
    """A sample in blocks, and the subsample from which the curvature is estimated.

    ``inputs_of`` returns the inputs for a slice or an array of rows. The gradient and the cost use
    all rows, so the subsample does not change the optimum for given ridges.
    """

    def __init__(
        self, inputs_of: Callable[[Any], Array], y: Array, weighting: Weighting, block: int = _BLOCK
    ) -> None:
        self.inputs_of, self.y, self._block = inputs_of, y, block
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
            inputs = self.inputs_of(rows).astype(self.dtype, order="C")
            block = inputs, self.y[rows].astype(self.dtype), self.weights[rows].astype(self.dtype)
            if rows.stop * (len(inputs) + 2) * inputs.itemsize <= _CACHED_BYTES:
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
        self._curvature_blocks = [
            (
                self.inputs_of(picked[rows]).astype(self.dtype, order="C"),
                np.sqrt(weights[rows]).astype(self.dtype),
            )
            for rows in row_blocks(len(picked), self._block // 2)  # These hold more for each row.
        ]

    def misfit(self, model: Model) -> tuple[float, Array]:
        """Return the weighted sum of squared residuals, and minus half its gradient."""
        rss, descent = 0.0, np.zeros(len(model.parameters))
        for block in self.blocks():
            block_rss, block_descent = model.misfit(*block)
            rss += block_rss
            descent += block_descent
        return rss, descent

    def curvature(self, model: Model, is_rough: bool = False) -> Array:
        """Return the Gauss-Newton matrix. If ``is_rough``, it may have single precision."""
        gram = np.zeros((len(model.parameters),) * 2, self.dtype if is_rough else float)
        for inputs, root_weights in self._curvature_blocks:
            jacobian = model.features(inputs)
            jacobian *= root_weights
            gram += jacobian @ jacobian.T
        return gram


def descend(
    model: Any, ridges: Array, problem: Problem, schedule: Schedule, new_ridges: RidgeRule | None
) -> Descent:
    """Train a ``Model``. Without ``new_ridges``, the ridges stay as they are."""
    n_rows, n_determined = len(problem.y), 0.0
    rss, descent = problem.misfit(model)
    precision = problem.precision(rss, n_determined)
    damping = schedule.damping
    gains = np.zeros(schedule.n_steps)
    for step in range(1, schedule.n_steps + 1):
        is_reused = schedule.reuses_curvature and step > schedule.first_update
        if not (is_reused := is_reused and step % _RIDGES_EVERY > 0):
            gram = problem.curvature(model, schedule.reuses_curvature)
        if new_ridges and step >= schedule.first_update and step % _RIDGES_EVERY == 0:
            root = evidence.posterior_root(gram, precision, ridges, problem.jitter)
            determined = evidence.determined_shares(root, ridges)
            ridges = new_ridges(model.parameters, determined, ridges)
            n_determined = float(determined.sum())
            precision = problem.precision(rss, n_determined)
        cost = precision * rss + ridges @ model.parameters**2
        downhill = precision * descent - ridges * model.parameters
        for _ in range(_ATTEMPTS):
            damped_ridges = ridges + damping * precision * n_rows
            factor = evidence.cholesky(gram, precision, damped_ridges, problem.jitter)
            move = cho_solve((factor, True), downhill.astype(factor.dtype), check_finite=False)
            trial = replace(model, parameters=model.parameters + move)
            trial_rss, trial_descent = problem.misfit(trial)
            gain = cost - precision * trial_rss - ridges @ trial.parameters**2
            if gain > 0:
                gains[step - 1] = gain
                model, rss, descent = trial, trial_rss, trial_descent
                damping /= _ROUGH_DAMPING_FALL if schedule.reuses_curvature else _DAMPING_FALL
                break
            if is_reused:  # The old curvature may be at fault, and not the length of the step.
                gram, is_reused = problem.curvature(model, schedule.reuses_curvature), False
            else:
                damping *= _DAMPING_RISE
        else:
            damping = min(damping, schedule.damping)
        patience = schedule.patience
        if step >= 2 * patience and gains[step - patience : step].sum() < _NEGLIGIBLE_GAIN:
            break
    return Descent(model, ridges, rss, n_determined)
