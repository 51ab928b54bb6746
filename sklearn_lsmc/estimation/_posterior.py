"""A risk figure with an error bar from the proxy's posterior distribution."""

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
    """Estimate a risk figure and its error from a proxy's posterior, without refitting the proxy.

    The figure of the posterior mean tends to understate the risk, because the mean is smoother than
    the true value. The average figure of the posterior draws tends to overstate it. The estimate is
    the midpoint of the two. Its error combines half of their difference with the standard deviation
    of the figure over the draws.

    Parameters
    ----------
    proxy : estimator
        A fitted regressor with ``sample_y``, such as :class:`~sklearn_lsmc.BayesianLSMCRegressor`
        or a Gaussian process. It may also be the last step of a Pipeline, or the best estimator of
        a parameter search.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios.
    measure : RiskMeasure
        The risk measure to estimate.
    n_samples : int, default=200
        The number of posterior draws.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not sum to one.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the draws.

    Returns
    -------
    Estimate
        The risk figure. Its ``sources`` are ``"proxy"`` and ``"scenarios"``.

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
    omits = "features of the value that the fitting data does not show"
    return from_sources(midpoint.figure, sources, omits, confidence, possible=measure.bounds)
