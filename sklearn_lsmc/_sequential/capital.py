"""Capital, which is the loss from the base value to a risk figure."""

import math
from dataclasses import replace

from scipy import stats

from .._estimate import Estimate
from ..measures import RiskMeasure
from .base_value import BaseValue


def loss_from(base: BaseValue, figure: Estimate, measure: RiskMeasure) -> Estimate:
    """Return the loss from the base value to a figure, taking their errors as independent."""
    loss = measure.sign * (figure - base.value)
    if not base.std_error:
        return loss
    source = "proxy" if "proxy" in loss.sources else "base value"
    sources = loss.sources | {source: math.hypot(loss.sources.get(source, 0.0), base.std_error)}
    std_error = math.hypot(loss.std_error, base.std_error)
    # A standard error from few runs is itself uncertain. Satterthwaite's degrees of freedom widen
    # the interval for this, according to the base value's share of the variance.
    share = max((base.std_error / std_error) ** 2, 1e-12)
    level = (1 + loss.confidence) / 2
    normal = float(stats.norm.ppf(level))
    t_factor = float(stats.t.ppf(level, base.degrees_of_freedom / share**2)) / normal
    below, above = (
        t_factor * math.hypot(end - loss.value, normal * base.std_error) for end in loss.interval
    )
    interval = loss.value - below, loss.value + above
    enough = loss.enough_scenarios if sources.get("scenarios", 0) > sources[source] else None
    return replace(
        loss, std_error=std_error, interval=interval, sources=sources, enough_scenarios=enough
    )
