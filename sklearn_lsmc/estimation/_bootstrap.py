"""A bootstrap estimate of the error that fitting the proxy causes in a risk figure."""

from typing import Any

import numpy as np

from .._estimate import Estimate, from_sources
from .._uncertainty.sampling import scenario_error
from .._utils.parallel import root_seed, run_tasks, single_thread, stream
from .._utils.typing import Array, Data, Seed
from .._validation.data import (
    check_lengths,
    check_scenario_weight,
    check_weights,
    checked_outputs,
    column_names,
    warn_if_misaligned,
    warn_if_suspect,
)
from .._validation.extrapolation import warn_if_tail_is_extrapolated
from .._validation.frames import as_table, plain, select_rows
from .._validation.learners import (
    check_learner,
    fit_clone,
    is_frozen,
    numeric_columns,
    quiet_values,
    seeded_clone,
)
from .._validation.parameters import check_integer, check_probability
from ..measures import RiskMeasure, check_measure, in_tail


def bootstrap_risk(
    estimator: Any,
    X: Data,
    y: Data,
    scenarios: Data,
    measure: RiskMeasure,
    *,
    n_resamples: int = 200,
    confidence: float = 0.95,
    sample_weight: Data = None,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    scenario_weight: Data = None,
) -> Estimate:
    """Estimate a risk figure, with an error bar for regression noise and scenario sampling.

    The regressor is refitted to bootstrap resamples of the fitting data. **The bootstrap cannot
    detect the proxy's bias**, so a model that is too simple gives a narrow interval around a wrong
    figure. :func:`~sklearn_lsmc.diagnostics.validation_report` measures that bias, and
    :func:`refined_risk` removes most of it. The rows are assumed to be independent, so the error is
    overstated for Sobol samples.

    Parameters
    ----------
    estimator : regressor
        Any scikit-learn regressor. It is cloned, and gets a seed if it has none.
    X : array-like of shape (n_samples, n_features)
        The fitting scenarios.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Their noisy values. The measure applies to the sum of several columns.
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios, drawn independently of ``X``.
    measure : RiskMeasure
        The risk measure to estimate.
    n_resamples : int, default=200
        The number of refits.
    confidence : float, default=0.95
        The level of the interval.
    sample_weight : array-like of shape (n_samples,), default=None
        Weights for the fit. A row keeps its weight, and is resampled as one observation.
    random_state : int, RandomState or Generator, default=None
        Seeds the resamples.
    n_jobs : int, default=None
        The number of joblib workers.
    verbose : bool, default=False
        Whether to show a progress bar.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not sum to one.

    Returns
    -------
    Estimate
        The risk figure of the proxy that is fitted to all rows. Its ``sources`` and ``shares`` have
        the keys ``"regression"`` and ``"scenarios"``.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor, ValueAtRisk
    >>> from sklearn_lsmc.simulators import GMIBSimulator
    >>> simulator = GMIBSimulator()
    >>> X, y = simulator.sample(5_000, random_state=0)
    >>> scenarios = simulator.sample_scenarios(20_000, random_state=1)
    >>> estimate = bootstrap_risk(LSMCRegressor(3), X, y, scenarios, ValueAtRisk(), n_resamples=50)
    >>> estimate.shares["regression"] > 0.9
    True
    """
    measure, confidence = check_measure(measure), check_probability(confidence, "confidence")
    n_resamples = check_integer(n_resamples, "n_resamples", 2)
    if estimator is None:
        raise ValueError("estimator must be a scikit-learn regressor; got None.")
    check_learner(estimator, "estimator", "predict")
    if is_frozen(estimator):
        raise ValueError(
            "A FrozenEstimator cannot be refitted, so the bootstrap could not measure the "
            "regression error. Pass the estimator that it wraps."
        )
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    X = X if hasattr(X, "columns") else np.asarray(plain(X))
    table, outputs = checked_outputs(y, "y")
    y = table if outputs else table[:, 0]
    check_lengths(X=X, y=y)
    weights, seed = check_weights(sample_weight, len(y)), root_seed(random_state)
    probabilities = check_scenario_weight(scenario_weight, scenarios)
    factors = numeric_columns(X)
    names = column_names(X) and list(factors)
    warn_if_suspect(factors.to_numpy(), y, weights, names, outputs=outputs)
    y = as_table(y, outputs or None)
    estimator = seeded_clone(estimator, int(seed.generate_state(1)[0]))

    with single_thread():
        fitted, _ = fit_clone(estimator, "estimator", X, y, weights)
        values = quiet_values(fitted, scenarios, "estimator")
    is_in_tail = in_tail(measure, values, probabilities)
    warn_if_tail_is_extrapolated(fitted, scenarios, is_in_tail, probabilities)
    from_scenarios = scenario_error(measure, values, probabilities, scenarios=scenarios)
    shared = estimator, X, y, weights, scenarios, probabilities, measure, seed
    tasks = ((index,) for index in range(n_resamples))
    figures = run_tasks(
        _refit, shared, tasks, n_resamples, n_jobs=n_jobs, verbose=verbose, label="Refits"
    )
    return from_sources(
        measure.figure(values, probabilities),
        {"regression": float(np.std(list(figures), ddof=1)), "scenarios": from_scenarios},
        "the proxy's bias",
        confidence,
        degrees_of_freedom=n_resamples - 1,
        possible=measure.bounds,
    )


def _refit(
    estimator: Any,
    X: Data,
    y: Data,
    weights: Array | None,
    scenarios: Data,
    probabilities: Array | None,
    measure: RiskMeasure,
    seed: np.random.SeedSequence,
    index: int,
) -> float:
    # Sorting keeps the copies of a row together. They then fall in the same fold if the estimator
    # runs a cross-validation that does not shuffle.
    rows = np.sort(stream(seed, index).integers(len(y), size=len(y)))
    weights = None if weights is None else weights[rows]
    X, y = select_rows(X, rows), select_rows(y, rows)
    fitted, _ = fit_clone(estimator, "estimator", X, y, weights)
    return measure.figure(quiet_values(fitted, scenarios, "estimator"), probabilities)
