"""Models with fixed path counts, failures, no noise, or noisy standard errors."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.frozen import FrozenEstimator

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk


@pytest.mark.parametrize("n_inner", [100, range(2, 2_001, 2), {10, 50, 250}])
def test_allowed_path_counts_spend_the_budget_in_every_round(portfolio, stored, n_inner):
    study = stored(portfolio.small(20_000, n_rounds=3, n_inner=n_inner))
    study.run(portfolio.model, n_parts=1)
    assert set(study.runs_["n_inner"]) <= ({100} if n_inner == 100 else set(n_inner))
    assert len(study.history_) == 3
    assert 19_000 <= study.spent_ <= 20_000


@pytest.mark.parametrize(
    ("n_inner", "message"),
    [(0, "n_inner"), ([], "empty"), ([2, 2.5], "n_inner"), (100, "too small"), (1, "spend only")],
)
def test_impossible_path_counts_are_refused(portfolio, n_inner, message):
    with pytest.raises(ValueError, match=message):
        portfolio.small(n_inner=n_inner)


def test_overspending_gives_a_warning_that_suggests_n_inner(portfolio, unchanged):
    study = portfolio.small()
    request = study.ask().assign(n_inner=100)
    with pytest.warns(DataWarning, match="n_inner=100"):
        study.tell(request.assign(value=portfolio.model(request)))
    assert study.done
    with unchanged(study, "spent beyond the budget"):
        study.extend(1_000)
    assert not study.extend(study.spent_).done


def test_extending_keeps_the_runs_and_narrows_the_interval(portfolio, stored, unchanged):
    study = portfolio.small(n_inner=range(2, 1_000, 2), base=0)
    before, runs = study.run(portfolio.model, n_parts=1), study.runs_
    with unchanged(study, "too small"):
        study.extend(10)
    copy = stored(study.extend(20_000, n_rounds=2))
    after = study.run(portfolio.model, n_parts=1)
    assert after == copy.run(portfolio.model, n_parts=1)
    assert after.sources["proxy"] < before.sources["proxy"] / 2
    assert (len(study.history_), study.budget) == (4, 20_800)
    assert 0.95 * study.budget <= study.spent_ <= study.budget
    assert_frame_equal(study.runs_[: len(runs)], runs)
    assert study.runs_["seed"].is_unique


@pytest.mark.parametrize("method", ["add", "tell"])
def test_standard_errors_of_zero_from_few_paths_do_not_hide_a_rare_payoff(portfolio, rng, method):
    def mean(X):
        return 5 + X["equity"].clip(-4, 4)

    def results(X):
        paths = (rng.random((len(X), 4)) < 0.1) * 10 * mean(X).to_numpy()[:, None]
        errors = paths.std(axis=1, ddof=1) / 2
        return pd.DataFrame({"value": paths.mean(axis=1), "std_error": errors}, X.index)

    study = portfolio.study(6_000, n_rounds=1, max_scenarios=1_500, n_inner=4)
    if method == "add":
        known = results(portfolio.scenarios)
        study.add(portfolio.scenarios, known["value"], std_error=known["std_error"])
    else:
        study.tell(results(study.ask()))
    estimate = study.estimate()
    assert (
        abs(estimate.value - portfolio.measure(mean(portfolio.scenarios)))
        < 3 * estimate.std_error
        < 3
    )


def test_a_tail_that_the_model_cannot_value_is_reported(portfolio):
    study = portfolio.study()
    while not study.done:
        request = study.ask()
        results = request.assign(value=portfolio.model(request))
        results.loc[request["equity"] > 2, ["value", "n_inner"]] = [np.nan, 0]
        study.tell(results)
    with pytest.warns(DataWarning, match=r"About \d\d% of the tail could not be valued"):
        assert "where the model failed" in study.estimate().omits
    assert study.runs_.query("n_inner == 0").groupby("scenario")["round"].nunique().max() == 1


def test_400_exact_runs_suffice_for_100_factors(rng):
    X, slopes = rng.normal(size=(1_000, 100)), rng.normal(size=100)
    measure = ValueAtRisk(0.98)

    def model(request):
        return pd.DataFrame({"value": request.iloc[:, :100] @ slopes, "std_error": 0.0})

    study = RiskStudy(X, measure, 400, n_rounds=2, n_inner=1, random_state=0)
    assert study.run(model, n_parts=1).value == pytest.approx(measure(X @ slopes), rel=0.01)
    assert study.spent_ <= 400


@pytest.mark.parametrize("is_first", [True, False])
def test_values_from_another_date_get_a_warning(portfolio, rng, is_first):
    X, study = portfolio.scenarios[:1_000], portfolio.small()
    stale = portfolio.exact(X) + rng.normal(size=1_000) - 2
    steps = [lambda: study.tell(portfolio.model(study.ask())), lambda: study.add(X, stale)]
    steps.pop(is_first)()
    with pytest.warns(DataWarning, match="disagree with the study's own runs.*lower"):
        steps[0]()


def test_values_that_are_added_twice_count_once(portfolio, rng):
    X = portfolio.scenarios[:1_000]
    values = portfolio.exact(X) + rng.normal(size=1_000)
    study, expected = (portfolio.small().add(X[:600], values[:600]) for _ in range(2))
    with pytest.warns(UserWarning, match="600 of these 1,000 valuations were added before"):
        study.add(X, values)
    assert study.estimate() == expected.add(X[600:], values[600:]).estimate()


def test_a_frozen_estimator_is_refused(portfolio):
    fitted = SplineLSMCRegressor(10).fit(
        portfolio.scenarios[:200], portfolio.exact(portfolio.scenarios[:200])
    )
    with pytest.raises(ValueError, match="must refit"):
        portfolio.small(estimator=FrozenEstimator(fitted))
