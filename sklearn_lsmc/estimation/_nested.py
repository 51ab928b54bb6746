"""Plain nested simulation, as a baseline for the other estimators."""

from typing import Literal

from .._estimate import Estimate, from_sources
from .._simulation.simulator import Simulator
from .._uncertainty.sampling import scenario_error
from .._utils.typing import Seed
from .._validation.parameters import check_integer, check_probability, is_keyword
from ..measures import RiskMeasure, check_measure
from ._calls import check_simulator


def nested_risk(
    simulator: Simulator,
    measure: RiskMeasure,
    budget: int,
    *,
    n_inner: int | Literal["auto"] = "auto",
    confidence: float = 0.95,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Estimate:
    """Estimate a risk figure by nested simulation, with separate inner paths for each scenario.

    The noise of the inner paths widens the distribution of the values, so the risk is overstated by
    an amount proportional to ``1 / n_inner``. The interval does not cover that bias. With very
    noisy cash flows, the bias can be many times the standard error.

    Parameters
    ----------
    simulator : Simulator
        The simulator of the product.
    measure : RiskMeasure
        The risk measure to estimate.
    budget : int
        The maximum total number of inner paths.
    n_inner : int or "auto", default="auto"
        The number of inner paths per scenario. ``"auto"`` means the cube root of the budget.
    confidence : float, default=0.95
        The level of the interval.
    random_state : int, RandomState or Generator, default=None
        Seeds the simulation.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.

    Returns
    -------
    Estimate
        The risk figure. Its ``effective_sample_size`` is the number of scenarios.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> from sklearn_lsmc.simulators import PutSimulator
    >>> nested_risk(PutSimulator(), ValueAtRisk(0.9, "lower"), 1_000_000).effective_sample_size
    10000
    """
    check_simulator(simulator)
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    budget = check_integer(budget, "budget", 2)
    automatic = is_keyword(n_inner, "n_inner", "auto")
    paths = round(budget ** (1 / 3)) if automatic else check_integer(n_inner, "n_inner")
    if budget < 2 * paths:
        raise ValueError(
            f"budget={budget:,} allows fewer than two scenarios with n_inner={paths:,} paths each. "
            "Raise budget, or lower n_inner."
        )
    _, values = simulator.sample(
        budget // paths, n_inner=paths, random_state=random_state, n_jobs=n_jobs, verbose=verbose
    )
    return from_sources(
        measure.figure(values),
        {"scenarios": scenario_error(measure, values, remedy="Raise budget, or lower n_inner.")},
        f"the bias from the noise of {paths:,} inner paths",
        confidence,
        possible=measure.bounds,
        effective_sample_size=len(values),
    )
