"""What a proxy and the valuations together say about the scenarios and the figure."""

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
from .own_values import OwnValues
from .twins import is_exact

#: A few draws everywhere show which scenarios may be in the tail; only those get many.
_FEW_DRAWS, _MANY_DRAWS = 12, 120
_REACH = 5.0
_BLOCK = 2**16
#: After a few exact runs on many factors, nearly every scenario is within reach of the tail. To
#: save time, only this many times the tail's own scenarios get many draws, but at least this many.
_TAILS_DRAWN, _FEWEST_DRAWN = 20, 2**14


@dataclass(frozen=True, eq=False)
class Posterior(Midpoint):
    """Each scenario's value and error, and the figure of those values and of each draw."""

    values: Array
    errors: Array
    #: Whether one run reveals a scenario's value, as it does if the model has no noise.
    is_exact: bool = False
    #: What the figure owes to errors that many runs have in common, which no fit can see.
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
    own = OwnValues.of(ledger.runs, near, values[near], errors[near])

    # The other scenarios count only by their mass, so their most harmless one stands for them all.
    masses = ledger.masses
    lumped_masses = np.append(masses[near], np.delete(masses, near).sum())
    harmless = measure.sign * np.min(measure.sign * values)

    figures, squares = [], np.zeros(len(near))
    values[near] = own.mean(values[near])
    for draw in posterior_draws(proxy, ledger.named(scenarios[near]), _MANY_DRAWS, rng):
        drawn = own.draw(draw, rng)
        figures.append(measure.figure(np.append(drawn, harmless), lumped_masses))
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
    return float(np.average(errors, weights=runs.worth)) if errors.any() else 0.0


def _effect_of_shift(
    measure: RiskMeasure, values: Array, weights: Array | None, shift: float
) -> float:
    above, below = (measure.figure(values + each, weights) for each in (shift, -shift))
    return abs(above - below) / 2


def _values_and_errors(proxy: Any, X: Any, rng: np.random.Generator) -> tuple[Array, Array]:
    if hasattr(proxy, "kernel_"):  # A Gaussian process's draws cost the cube of the rows.
        return proxy.predict(X, return_std=True)
    values = quiet_values(proxy, X)
    squares = sum((draw - values) ** 2 for draw in posterior_draws(proxy, X, _FEW_DRAWS, rng))
    return values, np.sqrt(squares / _FEW_DRAWS)


def _may_be_in_tail(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None
) -> Array:
    losses = measure.sign * values
    mildest_start = measure.sign * measure.tail_start(values - 2 * measure.sign * errors, weights)
    near = losses + _REACH * errors >= mildest_start
    n_worst = min(2 * int(np.sum(losses >= mildest_start)) + 50, len(values))
    near[np.argpartition(-losses, n_worst - 1)[:n_worst]] = True
    return np.flatnonzero(near)


def _likeliest_in_tail(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None, near: Array
) -> Array:
    """Return the scenarios of ``near`` that are the fewest errors short of the tail, in order."""
    short = measure.sign * (measure.tail_start(values, weights) - values[near])
    n_kept = max(_TAILS_DRAWN * int(np.sum(short <= 0)), _FEWEST_DRAWN)
    angles = np.arctan2(short, errors[near])  # These rank as the ratios do, and allow zero errors.
    return np.sort(near[np.argsort(angles, kind="stable")[:n_kept]])
