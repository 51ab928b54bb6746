"""A figure with the error that the proxy itself reports."""

from typing import Any

import numpy as np

from .._estimate import Estimate, Midpoint, from_sources
from .._utils.parallel import root_seed, stream
from .._utils.typing import Data, Seed
from .._validation.data import check_scenario_weight
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.learners import posterior_draws, quiet_values
from .._validation.parameters import check_integer, check_probability
from ..measures import RiskMeasure, check_measure, in_tail
from ._scenario_error import scenario_error


def posterior_risk(
    proxy: Any,
    scenarios: Data,
    measure: RiskMeasure,
    *,
    n_samples: int = 200,
    scenario_weight: Data = None,
    confidence: float = 0.95,
    random_state: Seed = None,
) -> Estimate:
    """Estimate a figure from a proxy that knows its own error, without refitting it.

    The figure of the proxy's mean tends to understate the tail, as the mean is smoother than the
    truth. The mean figure of its posterior draws tends to overstate it. The estimate is their
    midpoint, and its error covers half their difference and the spread over the draws.

    Parameters
    ----------
    proxy : estimator
        A fitted regressor with ``sample_y``, such as :class:`~sklearn_lsmc.BayesianLSMCRegressor`
        or a Gaussian process. It may end a Pipeline, or be a search's best estimator.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios.
    measure : RiskMeasure
        The figure.
    n_samples : int, default=200
        The number of posterior draws.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        Each scenario's probability, at any scale.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the draws.

    Returns
    -------
    Estimate
        Its ``sources`` are ``"proxy"`` and ``"scenarios"``.

    Examples
    --------
    >>> from sklearn_lsmc import BayesianLSMCRegressor, ValueAtRisk
    >>> from sklearn_lsmc.simulators import GMIBSimulator
    >>> simulator = GMIBSimulator()
    >>> proxy = BayesianLSMCRegressor(random_state=0).fit(*simulator.sample(2_000, random_state=0))
    >>> scenarios = simulator.sample_scenarios(10_000, random_state=1)
    >>> low, high = posterior_risk(proxy, scenarios, ValueAtRisk(), random_state=0).interval
    >>> low < ValueAtRisk()(simulator.exact_value(scenarios)) < high
    True
    """
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    n_samples = check_integer(n_samples, "n_samples", 2)
    rng = stream(root_seed(random_state))
    values = quiet_values(proxy, scenarios)
    weights = check_scenario_weight(scenario_weight, scenarios)
    warn_if_tail_is_extrapolated(proxy, scenarios, in_tail(measure, values, weights), weights)
    draws = posterior_draws(proxy, scenarios, n_samples, rng)
    figures = [measure.figure(draw, weights) for draw in draws]
    midpoint = Midpoint(measure.figure(values, weights), np.array(figures))
    sources = {
        "proxy": midpoint.error,
        "scenarios": scenario_error(measure, values, "Use more scenarios.", weights),
    }
    omits = "features of the value that no fitting row shows"
    return from_sources(midpoint.figure, sources, omits, confidence, possible=measure.bounds)
