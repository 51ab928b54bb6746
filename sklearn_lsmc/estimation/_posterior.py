"""Values and risk figures with error bars from a proxy's posterior distribution."""

import copy
from dataclasses import replace
from typing import Any

from .._estimate import Estimate
from .._uncertainty.expressions import of_proxy
from .._uncertainty.outputs import OutputValues, of_outputs
from .._uncertainty.sources import Work
from .._uncertainty.values import UncertainValues
from .._utils.parallel import integer_seed
from .._utils.typing import Data, Seed
from .._validation.data import check_scenario_weight
from .._validation.labels import row_labels
from .._validation.learners import output_proxies
from .._validation.parameters import check_integer
from ..measures import RiskMeasure


def uncertain_values(
    proxy: Any, scenarios: Data, *, scenario_weight: Data = None, random_state: Seed = None
) -> UncertainValues:
    """Return a proxy's values in a form that gives any function of them an error bar.

    Parameters
    ----------
    proxy : estimator
        A fitted regressor with ``sample_y``, as in :func:`posterior_risk`. Refitting it later does
        not change the result.
    scenarios : array-like of shape (n_scenarios, n_features)
        The scenarios to value.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not sum to one.
    random_state : int, RandomState or Generator, default=None
        Seeds the draws. When values of the same fit or of its copies are combined, they share their
        draws whatever their seeds are.

    Returns
    -------
    UncertainValues
        The values, with their errors. They have a column for each output if there are several.

    Examples
    --------
    >>> from sklearn_lsmc import ResponseClusteredRegressorCV
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> put = PutSimulator()
    >>> X, y = put.sample(10_000, random_state=0)
    >>> proxy = ResponseClusteredRegressorCV(random_state=0).fit(X, y)
    >>> before, after = (uncertain_values(proxy, each, random_state=0) for each in (X, X - 1))
    >>> low, high = (after - before).mean().interval
    >>> bool(low < (put.exact_value(X - 1) - put.exact_value(X)).mean() < high)
    True
    """
    values = of_proxy(*copy.deepcopy((proxy, scenarios)), integer_seed(random_state))
    weights = copy.copy(check_scenario_weight(scenario_weight, scenarios))
    labels, names = row_labels(scenarios), output_proxies(proxy)
    if len(names) < 2:
        return UncertainValues(values, weights, labels)
    values = replace(values, source=replace(values.source, fit=values.source.identity))
    parts = (UncertainValues(each, weights, labels) for each in of_outputs(values))
    return OutputValues(dict(zip(names, parts, strict=True)))


def posterior_risk(
    proxy: Any,
    scenarios: Data,
    measure: RiskMeasure,
    *,
    n_samples: int = 200,
    scenario_weight: Data = None,
    confidence: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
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
        a parameter search. Several outputs are added up.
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
    n_jobs : int, default=None
        The number of joblib workers that value ``scenarios``. The result does not depend on it.
    verbose : bool, default=False
        Whether to show a progress bar.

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
    n_samples = check_integer(n_samples, "n_samples", 2)
    seed, work = integer_seed(random_state), Work(n_jobs, verbose)
    values = of_proxy(proxy, scenarios, seed, work, n_draws=n_samples)
    weights = check_scenario_weight(scenario_weight, scenarios)
    return UncertainValues(values, weights).estimate(measure, confidence=confidence)
