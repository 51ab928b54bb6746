"""The posterior of the scenarios' values and of the figure, given a proxy and the valuations."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._estimate import Midpoint
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from .._validation.learners import posterior_draws, quiet_values
from ..measures import RiskMeasure
from .ledger import Ledger
from .own_values import ScenarioCorrections
from .twins import is_exact

#: A few posterior draws in every scenario show which ones may be in the tail. To save time, only
#: those get the many draws from which the figure's standard error is estimated.
_FEW_DRAWS, _MANY_DRAWS = 12, 120
#: A scenario may be in the tail if it is within this many standard errors of it. The margin is wide
#: because those errors are estimated from few draws.
_TAIL_MARGIN = 5.0
#: The scenarios are processed in blocks of this many rows, to limit the memory that is used.
_BLOCK = 2**16
#: After a few exact runs on many factors, nearly every scenario may be in the tail. To save time,
#: the number that get many draws is limited to this multiple of the size of the tail, or to this
#: number if it is larger.
_TAILS_DRAWN, _FEWEST_DRAWN = 20, 2**14
#: The start of the tail is uncertain too, so every value is first improved by this many standard
#: errors to find the mildest start that is plausible.
_START_MARGIN = 2
#: However small the errors are, the worst scenarios get many draws: this multiple of the size of
#: the tail, plus this number. The tail of a draw then lies among them.
_TAILS_KEPT, _MORE_KEPT = 2, 50


@dataclass(frozen=True, eq=False)
class Posterior(Midpoint):
    """Each scenario's value and standard error, and the figure of the mean and of each draw."""

    values: Array
    errors: Array
    #: Whether one run reveals a scenario's value, as it does if the model has no noise.
    is_exact: bool = False
    #: The figure's standard error from noise that many runs share, which the residuals cannot show.
    shared_error: float = 0.0

    @property
    def error(self) -> float:
        """The standard error of the figure."""
        return math.hypot(super().error, self.shared_error)


def compute_posterior(
    proxy: Any, ledger: Ledger, measure: RiskMeasure, rng: np.random.Generator
) -> Posterior:
    """Apply the proxy and its draws to the scenarios."""
    scenarios, weights = ledger.scenarios, ledger.weights
    values, errors = np.empty((2, len(scenarios)))
    for rows in row_blocks(len(scenarios), _BLOCK):
        values[rows], errors[rows] = _values_and_errors(proxy, ledger.named(scenarios[rows]), rng)
    near = _may_be_in_tail(measure, values, errors, weights)
    exact = is_exact(ledger.runs)
    if exact:
        near = _likeliest_in_tail(measure, values, errors, weights, near)
    own = ScenarioCorrections.of(ledger.runs, near, values[near], errors[near])

    # Only the total weight of the other scenarios matters, so they are merged into one scenario
    # that has the best value.
    masses = ledger.masses
    lumped_masses = np.append(masses[near], np.delete(masses, near).sum())
    best_value = measure.sign * np.min(measure.sign * values)

    figures, squares = [], np.zeros(len(near))
    values[near] = own.mean(values[near])
    for draw in posterior_draws(proxy, ledger.named(scenarios[near]), _MANY_DRAWS, rng):
        drawn = own.draw(draw, rng)
        figures.append(measure.figure(np.append(drawn, best_value), lumped_masses))
        squares += (drawn - values[near]) ** 2
    errors[near] = np.sqrt(squares / _MANY_DRAWS)
    of_mean = measure.figure(values, weights)
    shift, offset = _shared_by_runs(ledger, near), 0.0
    if ledger.inheritance is not None and proxy.inherits_error:
        shift = proxy.slope * ledger.origin.shared_error
        offset = proxy.slope * ledger.origin.offset if measure == ledger.measure else 0.0
    shared = _effect_of_shift(measure, values, weights, shift) if shift else 0.0
    return Posterior(of_mean + offset, np.array(figures) + offset, values, errors, exact, shared)


def _shared_by_runs(ledger: Ledger, near: Array) -> float:
    """Return the error that the runs in the scenarios ``near`` have in common."""
    runs = ledger.runs.told()
    if (is_near := np.isin(runs.scenario, near)).any():
        runs = runs.take(is_near)
    errors = np.nan_to_num(runs.denoised["shared_error"])
    return float(np.average(errors, weights=runs.effective_paths)) if errors.any() else 0.0


def _effect_of_shift(
    measure: RiskMeasure, values: Array, weights: Array | None, shift: float
) -> float:
    above, below = (measure.figure(values + each, weights) for each in (shift, -shift))
    return abs(above - below) / 2


def _values_and_errors(proxy: Any, X: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    # The cost of drawing from a Gaussian process grows with the cube of the number of rows.
    if hasattr(proxy, "kernel_"):
        return proxy.predict(X, return_std=True)
    values = quiet_values(proxy, X)
    squares = sum((draw - values) ** 2 for draw in posterior_draws(proxy, X, _FEW_DRAWS, rng))
    return values, np.sqrt(squares / _FEW_DRAWS)


def _may_be_in_tail(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None
) -> Array:
    losses = measure.sign * values
    mildest_start = measure.sign * measure.tail_start(
        values - _START_MARGIN * measure.sign * errors, weights
    )
    near = losses + _TAIL_MARGIN * errors >= mildest_start
    n_worst = min(_TAILS_KEPT * int(np.sum(losses >= mildest_start)) + _MORE_KEPT, len(values))
    near[np.argpartition(-losses, n_worst - 1)[:n_worst]] = True
    return np.flatnonzero(near)


def _likeliest_in_tail(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None, near: Array
) -> Array:
    """Return the scenarios of ``near`` that are closest to the tail in standard errors, sorted."""
    short = measure.sign * (measure.tail_start(values, weights) - values[near])
    n_kept = max(_TAILS_DRAWN * int(np.sum(short <= 0)), _FEWEST_DRAWN)
    # The angles have the same order as short / errors, and are defined where an error is zero.
    angles = np.arctan2(short, errors[near])
    return np.sort(near[np.argsort(angles, kind="stable")[:n_kept]])
