"""Today's value, and the capital that is measured from it."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sklearn_lsmc import (
    DataWarning,
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    ValueAtRisk,
)
from sklearn_lsmc._sequential.base_value import _mean_of
from sklearn_lsmc._sequential.tables import Runs
from sklearn_lsmc.estimation import Estimate
from sklearn_lsmc.simulators import PutSimulator

WEIGHTS = np.linspace(1, 3, 1_000)


@pytest.mark.parametrize(
    ("measure", "weights"), [(ValueAtRisk(0.95), None), (ExpectedShortfall(0.95, "lower"), WEIGHTS)]
)
def test_capital_is_the_loss_from_the_mean_of_the_base_runs(portfolio, stored, measure, weights):
    study = portfolio.small(4_000, measure=measure, scenario_weight=weights, base=[0, 0])
    figure, capital = study.run(portfolio.model, n_parts=1), study.capital()
    runs = study.runs_.query("purpose == 'base'")
    base = np.average(runs["value"], weights=runs["n_inner"])
    assert capital.value == pytest.approx(abs(figure.value - base))
    assert capital.std_error > figure.std_error
    exact = abs(measure(portfolio.exact(portfolio.scenarios[:1_000]), weights) - 10)
    assert abs(capital.value - exact) < 3.5 * capital.sources["proxy"]
    assert runs["n_inner"].sum() <= study.budget / 4
    assert study.spent_ == study.runs_["n_inner"].sum() <= study.budget
    assert stored(study).capital() == capital


def test_a_given_base_value_costs_no_paths_and_its_error_is_included(portfolio, stored):
    given = Estimate(9.0, 0.3, (8.4, 9.6), 0.95, {"paths": 0.3}, "")
    study = portfolio.small(base=0, base_value=given)
    figure = study.run(portfolio.model, n_parts=1)
    assert (study.runs_["purpose"] == "fit").all()
    capital = stored(study).capital(confidence=0.9)
    error = math.hypot(figure.std_error, 0.3)
    assert capital.interval == pytest.approx(stats.norm.interval(0.9, figure.value - 9, error))


def test_the_interval_of_the_base_value_has_the_right_coverage():
    """Of 3,000 correct intervals, 95.0 +- 0.4% cover the truth. If a fifth too narrow, 89% do."""
    rng, n_inner = np.random.default_rng(0), np.repeat([5, 20], [8, 25])
    zeros, errors = np.zeros(len(n_inner), int), np.full(len(n_inner), np.nan)
    bases = [
        _mean_of(
            replace(
                Runs.pending(zeros, zeros, zeros, n_inner, 0),
                outputs={"value": values, "std_error": errors, "lines": np.empty((33, 0))},
            )
        )
        for values in rng.normal(size=(3_000, len(n_inner))) / np.sqrt(n_inner)
    ]
    value, error, _, degrees, *_ = map(np.array, zip(*bases, strict=True))
    assert 0.935 < np.mean(np.abs(value) < stats.t.ppf(0.975, degrees) * error) < 0.965


def test_a_noisy_base_value_gives_the_capital_a_t_interval(portfolio):
    study = portfolio.small(1_000, n_rounds=1, base=0)
    request = study.ask()
    is_base = study.runs_["purpose"] == "base"
    values = portfolio.model(request)
    values[is_base] = 10 + 500 * np.linspace(-1, 1, is_base.sum())
    expected = stats.ttest_1samp(study.tell(values).estimate().value - values[is_base], 0)
    assert study.capital().interval == pytest.approx(expected.confidence_interval(), rel=1e-3)


def test_without_a_base_the_mean_scenario_is_used(portfolio):
    study = portfolio.small(scenario_weight=WEIGHTS)
    figure = study.run(portfolio.model, n_parts=1)
    mean = portfolio.scenarios[:1_000].apply(np.average, weights=WEIGHTS).to_frame().T
    assert study.capital().value == pytest.approx(figure.value - study.proxy_.predict(mean)[0])


def test_a_simulator_values_the_base_scenario(portfolio):
    put, measure = PutSimulator(), ValueAtRisk(0.95)
    scenarios = put.sample_scenarios(1_000, as_frame=True, random_state=0)
    base = scenarios.median().to_frame().T
    study = portfolio.small(6_400, scenarios=scenarios, measure=measure, base=base, n_inner=32)
    study.run(put, n_parts=2)
    capital, exact = study.capital(), measure(put.exact_value(scenarios)) - put.exact_value(base)[0]
    assert abs(capital.value - exact) < 3.5 * capital.sources["proxy"]
    assert set(study.runs_["n_inner"]) == {32}


@pytest.mark.parametrize("measure", [ExceedanceProbability(14), ExpectedExcess(14)])
def test_a_threshold_has_no_capital(portfolio, measure):
    study = portfolio.small(measure=measure, base_value=10)
    study.run(portfolio.model, n_parts=1)
    with pytest.raises(ValueError, match="Use estimate"):
        study.capital()
    assert study.capital(portfolio.measure).value == study.estimate(portfolio.measure).value - 10


def test_withdrawn_base_runs_cause_a_warning(portfolio):
    study = portfolio.small(n_rounds=1, base=0)
    request = study.ask()
    results = pd.DataFrame({"value": portfolio.model(request), "n_inner": request["n_inner"]})
    results.loc[study.runs_["purpose"] == "base"] = [np.nan, 0]
    with pytest.warns(DataWarning, match="base scenario were withdrawn"):
        study.tell(results).capital()


def test_a_value_given_as_the_base_scenario_gets_a_warning(portfolio):
    with pytest.warns(DataWarning, match="base_value"):
        portfolio.small(base=103)


@pytest.mark.parametrize(
    "options", [{"base_value": np.nan}, {"base": [0, 0, 0]}, {"base": {"equity": 0}}]
)
def test_a_bad_base_is_refused(portfolio, options):
    with pytest.raises(ValueError, match="base"):
        portfolio.small(**options)
