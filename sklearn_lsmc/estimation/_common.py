"""What the estimators of risk share: calling a proxy, and the error from finite scenarios."""

import math
from typing import Any

import numpy as np

from .._typing import Array
from .._validation.learners import predicted_values
from .._warnings import warn
from ..measures import ExceedanceProbability, RiskMeasure, ValueAtRisk, _LevelMeasure
from ..simulators import Simulator

#: A standard error from fewer scenarios in the tail than this cannot be trusted.
_FEWEST_IN_TAIL = 10
#: A quantile's error is read off the order statistics this many standard errors either side.
_SPAN = 2.0


def check_simulator(simulator: Any, sampler: str = "random") -> None:
    """Refuse anything but a complete simulator."""
    if not isinstance(simulator, Simulator):
        raise ValueError(f"simulator must be a Simulator instance; got {simulator!r}.")
    simulator._check_definition(sampler)


def proxy_values(proxy: Any, simulator: Simulator, X: Array) -> Array:
    """Evaluate an estimator or a function; it gets a data frame if it was fitted on one."""
    named = any(hasattr(o, "feature_names_in_") for o in (proxy, getattr(proxy, "__self__", None)))
    return predicted_values(proxy, simulator._frame(X) if named else X)


def warn_if_few(n_beyond: int, remedy: str) -> None:
    """Warn that an error bar rests on too few scenarios."""
    if n_beyond < _FEWEST_IN_TAIL:
        warn(
            f"Only {n_beyond} scenarios lie in the tail, so neither the figure nor its error bar "
            f"is reliable. {remedy}"
        )


def scenario_error(measure: RiskMeasure, values: Array, remedy: str) -> float:
    """Return the standard error of a figure that comes from these being independent draws."""
    losses, n = measure._sign * values, len(values)
    cut = measure._cut(losses)
    n_beyond = int((losses > cut).sum())
    warn_if_few(
        int((1 - measure.level) * n + 1e-9) if isinstance(measure, _LevelMeasure) else n_beyond,
        remedy,
    )
    if isinstance(measure, ValueAtRisk):
        spread = math.sqrt(measure.level * (1 - measure.level) / n)
        levels = np.clip([measure.level - _SPAN * spread, measure.level + _SPAN * spread], 0, 1)
        return float(np.ptp(np.quantile(losses, levels)) / np.ptp(levels) * spread)
    if isinstance(measure, ExceedanceProbability):
        # Agresti and Coull's adjustment: seeing no exceedance is not knowing there is none.
        share = (n_beyond + 2) / (n + 4)
        return math.sqrt(share * (1 - share) / n)
    error = float(np.maximum(losses - cut, 0.0).std()) / math.sqrt(max(n - 1, 1))
    return error / (1 - measure.level) if isinstance(measure, _LevelMeasure) else error
