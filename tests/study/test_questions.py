"""Reading a finished study in other scenarios, at another base, and line by line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import ExtrapolationWarning, ValueAtRisk


@pytest.fixture
def study(portfolio):
    study = portfolio.study(base=[0, 0], base_value=10)
    study.run(portfolio.model, n_parts=1)
    return study


def test_every_way_of_asking_gives_the_same_figure(study, portfolio):
    own, X = study.estimate(), portfolio.scenarios
    for same in (
        study.uncertain_values().estimate(study.measure),
        study.estimate(scenarios=X.iloc[::-1, ::-1]),
        study.estimate(scenario_weight=np.ones(len(X))),
        study.capital(base=[0, 0]) + 10,
    ):
        assert_allclose([same.value, same.sources["proxy"]], [own.value, own.sources["proxy"]])
    assert own.value == pytest.approx(study.history_["figure"].iloc[-1])
    assert_allclose(study.uncertain_values().value, study.values_)
    assert not (study.uncertain_values(X) - study.uncertain_values()).std_error.any()


def test_an_exact_value_stays_known_in_any_set_of_scenarios(portfolio):
    def rough(X):
        return X["equity"] + 0.1 * np.sin(500 * X["Zins (10J)"])

    study = portfolio.small(n_inner=1, budget=150)
    study.run(lambda request: pd.DataFrame({"value": rough(request), "std_error": 0}))
    X = portfolio.scenarios.iloc[[*study.runs_["scenario"], 2_000]]
    values = study.uncertain_values(X)
    assert_allclose(values.value[:-1], rough(X)[:-1])
    assert values.std_error[:-1].max() < 1e-12 < 0.04 < values.std_error[-1]


def test_weights_select_scenarios(study, portfolio):
    X = portfolio.scenarios
    is_kept = X["equity"] < 1
    weighted = study.estimate(scenarios=X, scenario_weight=1.0 * is_kept[::-1])
    assert weighted.value == pytest.approx(study.estimate(scenarios=X[is_kept]).value)


def test_questions_beyond_the_runs_get_a_warning(study, portfolio):
    with pytest.warns(ExtrapolationWarning, match="of the tail is extrapolated.*cover"):
        study.estimate(scenarios=portfolio.scenarios + np.array([3, 0]))
    with pytest.warns(ExtrapolationWarning, match="base scenario is extrapolated"):
        study.capital(base=[9, 0])
    with pytest.warns(UserWarning, match="therefore a gain"):
        study.capital(ValueAtRisk(0.98, "lower"))


def test_faulty_questions_are_refused(study, portfolio, tmp_path):
    with pytest.raises(ValueError, match="must have the columns"):
        study.estimate(scenarios=portfolio.scenarios[["equity"]])
    with pytest.raises(ValueError, match="less than one scenario"):
        study.estimate(scenarios=portfolio.scenarios[:10])
    with pytest.raises(ValueError, match="no lines of business"):
        study.uncertain_values(line="life")
    with pytest.raises(ValueError, match="print it to PDF"):
        study.report(tmp_path / "capital.PDF")
