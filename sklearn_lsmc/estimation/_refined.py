"""A proxy's risk figure, corrected by inner simulation of the scenarios that matter most."""

from typing import Any

import numpy as np

from .._estimate import Estimate, from_sources
from .._sequential.engine import Engine
from .._sequential.ledger import Ledger
from .._sequential.running import Runner
from .._sequential.tables import Added
from .._simulation.simulator import Simulator
from .._uncertainty.sampling import scenario_error
from .._utils.parallel import entropy_of
from .._utils.typing import Data, Sampler, Seed
from .._validation.data import check_scenario_weight
from .._validation.parameters import check_integer, check_probability
from ..measures import RiskMeasure, check_measure
from ._calls import check_simulator, proxy_values

#: A smaller budget would leave too few paths for each round.
_SMALLEST_BUDGET = 1_000


def refined_risk(
    proxy: Any,
    simulator: Simulator,
    scenarios: Data,
    measure: RiskMeasure,
    budget: int,
    *,
    sampler: Sampler = "sobol",
    confidence: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    scenario_weight: Data = None,
) -> Estimate:
    """Estimate a risk figure by spending inner paths on the scenarios that determine it.

    This function runs the rounds of a :class:`~sklearn_lsmc.RiskStudy`, with the proxy's value as
    an additional risk factor. A good proxy makes the figure more accurate, and a poor one does no
    harm. The paths are denoised as in :meth:`RiskStudy.run <sklearn_lsmc.RiskStudy.run>`.

    Parameters
    ----------
    proxy : estimator or callable
        A fitted regressor, or a function of ``X``.
    simulator : Simulator
        The simulator whose ``inner`` method values the scenarios.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios.
    measure : RiskMeasure
        The risk measure to estimate.
    budget : int
        The maximum total number of inner paths. It must be at least 1,000.
    sampler : {"sobol", "random"}, default="sobol"
        How the paths within a scenario are drawn, if there are too many to denoise them all.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the paths.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not sum to one.

    Returns
    -------
    Estimate
        The risk figure. Its ``sources`` are ``"inner paths"``, ``"ranking"`` and ``"scenarios"``.
        ``"ranking"`` is the size of the bias from scenarios that are still ranked in the wrong
        order.

    Examples
    --------
    >>> from sklearn_lsmc import ExpectedShortfall
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> simulator, shortfall = PutSimulator(), ExpectedShortfall(0.99, "lower")
    >>> X = simulator.sample_scenarios(10_000, random_state=0)
    >>> estimate = refined_risk(lambda X: 20 - 0.2 * X[:, 0], simulator, X, shortfall, 200_000)
    >>> abs(estimate.value - shortfall(simulator.exact_value(X))) < 0.01
    True
    """
    check_simulator(simulator, sampler)
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    budget = check_integer(budget, "budget", _SMALLEST_BUDGET)
    X = simulator.as_scenarios(scenarios)
    weights = check_scenario_weight(scenario_weight, scenarios)
    predicted = proxy_values(proxy, simulator, X)
    ledger = Ledger(
        scenarios=np.column_stack([X, predicted]),
        weights=weights,
        measure=measure,
        moved=np.empty((0, X.shape[1] + 1)),
        budget=budget,
        entropy=entropy_of(random_state),
        added=Added.empty(X.shape[1] + 1),
    )
    engine = Engine(ledger)
    simulator.prepare_for_workers()
    runner = Runner(model=simulator, sampler=sampler, n_jobs=n_jobs, verbose=verbose)
    runner.run(engine, hint=predicted)
    figure, widening = engine.fit().figure, engine.widening()
    sources = {
        "inner paths": widening * figure.drawn.spread,
        "ranking": widening * abs(figure.half_gap),
        "scenarios": scenario_error(measure, figure.values, weights, scenarios=X),
    }
    omits = engine.fit().source.omits
    return from_sources(figure.value, sources, omits, confidence, possible=measure.bounds)
