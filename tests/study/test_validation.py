"""Validation runs, which test the proxy and are never used to fit it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError

from sklearn_lsmc import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk


@pytest.fixture
def finished(portfolio):
    study = portfolio.small()
    study.run(portfolio.model, n_parts=1)
    return study


@pytest.mark.parametrize(
    "measure",
    [
        ValueAtRisk(0.9),
        ExpectedShortfall(0.9, "lower"),
        ExceedanceProbability(13),
        ExpectedExcess(13),
    ],
)
def test_validation_scenarios_are_new_not_charged_and_half_near_the_figure(
    portfolio, stored, measure
):
    weights = np.arange(1_000) % 4.0
    study = portfolio.small(measure=measure, scenario_weight=weights)
    figure, spent = study.run(portfolio.model, n_parts=1), study.spent_
    request = study.ask_validation(20, n_inner=50)
    study = stored(study)
    assert_frame_equal(study.ask_validation(), request)
    paths = portfolio.paths(request)
    study = stored(study.tell(paths))
    assert (study.estimate(), study.spent_, study.done) == (figure, spent, True)

    runs = study.runs_
    picked = runs.loc[request.index, "scenario"]
    assert picked.is_unique
    assert not picked.isin(runs.query("purpose == 'fit'")["scenario"]).any()
    assert weights[picked].all()
    beyond = measure.sign * (study.values_[picked] - measure.tail_start(study.values_, weights))
    assert 10 <= np.sum(beyond > -0.7) <= 15

    table = study.validation_.scenarios.loc[picked]
    expected = paths.groupby("run")["value"].agg(["mean", "sem"])
    assert_allclose(table[["value", "std_error"]], expected)
    assert_allclose(table["predicted"], study.proxy_.predict(request[portfolio.scenarios.columns]))


def test_a_fixed_path_count_gets_several_runs_in_each_scenario(portfolio):
    study = portfolio.small(n_inner=10)
    study.run(portfolio.model, n_parts=1)
    request = study.ask_validation(12, n_inner=40)
    assert request["n_inner"].tolist() == [10] * 48
    study.run(portfolio.model, n_parts=1)
    expected = study.runs_.loc[request.index].groupby("scenario")["value"].agg(["mean", "sem"])
    assert_allclose(study.validation_.scenarios[["value", "std_error"]], expected)


def test_validation_does_not_hold_up_a_round(portfolio):
    study = portfolio.small()
    study.tell(portfolio.model(study.ask()))
    validation = study.ask_validation(10)
    study.tell(portfolio.model(study.ask()))
    assert study.done
    with pytest.warns(UserWarning, match=r"ask_validation\(\) returns these runs again"):
        study.tell(portfolio.model(validation[:6]))
    assert_frame_equal(study.ask_validation(), validation[6:])


@pytest.mark.parametrize("decimals", [20, 10])
def test_scenarios_that_enter_the_fit_later_are_left_out(portfolio, finished, decimals):
    request = finished.ask_validation(20)
    X, values = request[portfolio.scenarios.columns].round(decimals), portfolio.model(request)
    finished.tell(values).add(X[:5], values[:5], n_inner=1_000)
    with pytest.warns(UserWarning, match="leaves out scenarios"):
        assert_allclose(finished.validation_.scenarios["value"], values[5:])
    finished.add(X[5:], values[5:], n_inner=1_000)
    with pytest.raises(NotFittedError, match="has since entered the fit"):
        _ = finished.validation_


def test_scenarios_that_were_added_with_rounded_factors_are_not_asked_for(portfolio):
    X = portfolio.scenarios[:980].round(10)
    study = portfolio.small().add(X, portfolio.exact(X), n_inner=1_000)
    request = study.ask_validation(20)
    assert study.runs_.loc[request.index, "scenario"].min() == 980


def test_a_study_saved_before_the_request_says_what_to_do(portfolio, finished, stored, unchanged):
    earlier, request = stored(finished), finished.ask_validation(10)
    with unchanged(earlier, "call ask_validation"):
        earlier.tell(portfolio.model(request))
    assert_frame_equal(earlier.ask_validation(10), request)


def test_what_cannot_be_validated_is_refused(portfolio, finished, unchanged):
    with pytest.raises(NotFittedError, match="no valuations"):
        portfolio.small().ask_validation()
    with pytest.raises(NotFittedError, match="Call ask_validation"):
        _ = finished.validation_
    with unchanged(finished, "too many"):
        finished.ask_validation(1_000)
    with unchanged(finished, "n_inner"):
        finished.ask_validation(n_inner=0)
