"""Rolling a study forward to the next quarter."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import BayesianRidge

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy
from sklearn_lsmc.simulators import PutSimulator

VAR = ValueAtRisk(0.98)
SCENARIOS = pd.DataFrame(np.random.default_rng(0).normal(size=(4_000, 2)), columns=["a", "b"])
pytestmark = pytest.mark.xdist_group("rolling")


def exact(X, a=2.0, b=1.0):
    return pd.DataFrame({"life": 10 + a * X["a"], "motor": 5 + b * X["b"]})


def model(a=2.0, b=1.0, salt=()):
    def value(request):
        z = np.array([np.random.default_rng([seed, *salt]).normal() for seed in request["seed"]])
        return exact(request, a, b) + np.outer(z / np.sqrt(request["n_inner"]), [a, b])

    return value


def new_study(scenarios=SCENARIOS, **options):
    settings = {"lines": ["life", "motor"], "base_value": {"life": 10, "motor": 5}}
    settings |= {"estimator": SplineLSMCRegressor(6), "max_scenarios": 500, "random_state": 0}
    return RiskStudy(scenarios, VAR, 16_000, n_rounds=3, **settings | options)


def rolled(study, model, budget=2_000, **options):
    study = study.roll_forward(budget, **{"random_state": 1} | options)
    study.run(model, n_parts=1)
    return study


def standardised_error(study, X=SCENARIOS, **portfolio):
    """The figure's error, in its own standard errors."""
    estimate = study.estimate()
    return abs(estimate.value - VAR(exact(X, **portfolio).sum(axis=1))) / estimate.sources["proxy"]


@pytest.fixture(scope="module")
def first():
    study = new_study()
    study.run(model(), n_parts=1)
    return study


def test_old_runs_are_asked_for_again_and_the_old_study_is_unchanged(first):
    before = pickle.dumps(first)
    request, old = first.roll_forward(2_000, random_state=1).ask(), first.runs_.set_index("seed")
    old = old.loc[request["seed"]]
    assert request["seed"].is_unique
    np.testing.assert_array_equal(request["n_inner"], old["n_inner"])
    np.testing.assert_array_equal(request[["a", "b"]], SCENARIOS.iloc[old["scenario"]])
    assert pickle.dumps(first) == before


def test_if_nothing_has_changed_the_change_is_zero(first):
    change = rolled(first, model()).change()
    assert change.index.tolist() == ["previous", "scenarios", "model", "current"]
    expected = first.capital().value * np.array([1, 0, 0, 1])
    np.testing.assert_allclose(change["capital"], expected, atol=1e-9)
    assert change["std_error"]["model"] < 1e-9


def test_the_change_is_explained_and_is_far_more_precise_than_the_figure(first):
    X = SCENARIOS * [1.05, 1]
    study = rolled(first, model(2.2, 0.9), scenarios=X[["b", "a"]])
    change = study.change()
    old, moved, new = (
        VAR(each.sum(axis=1)) for each in (exact(SCENARIOS), exact(X), exact(X, 2.2, 0.9))
    )
    assert change["capital"]["scenarios"] == pytest.approx(moved - old, abs=0.05)
    assert change["capital"]["model"] == pytest.approx(
        new - moved, abs=2 * change["std_error"]["model"]
    )
    assert change["std_error"]["model"] < change["std_error"]["current"] / 1.5
    assert change["capital"][:3].sum() == pytest.approx(study.capital().value)
    assert standardised_error(study, X, a=2.2, b=0.9) < 3
    # The tail has moved away from the old runs, where errors are widened by up to 1.3.
    assert study.estimate().sources["proxy"] < 1.3 * 1.5 * first.estimate().sources["proxy"]
    assert study.base_value_.value == pytest.approx(15, abs=0.02)
    table = study.allocate()
    expected = 2.054 * np.array([2.31, 0.9])
    assert (abs(table["standalone"] - expected) < 3 * table["standalone_std_error"]).all()


def test_it_works_through_files_and_does_all_that_a_study_does(first, stored, tmp_path):
    study = first.roll_forward(2_000, base_value={"life": 10, "motor": 4}, random_state=1)
    while not study.done:
        study.ask().to_csv(tmp_path / "request.csv")
        request = pd.read_csv(tmp_path / "request.csv", index_col="run")
        study = stored(study).tell(request.join(model(2.2)(request)))
    unbroken = rolled(first, model(2.2), base_value={"life": 10, "motor": 4})
    pd.testing.assert_frame_equal(stored(study).change(), unbroken.change())
    assert study.change()["capital"]["model"] == pytest.approx(1.37, abs=0.05)
    study.tell(model(2.2)(study.ask_validation(10)).assign(std_error=0.1))
    study.extend(1_000).run(model(2.2), n_parts=1)
    assert study.spent_ == pytest.approx(3_000, rel=0.01)
    study.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Why the capital changed" in page
    assert "None failed" in page

    proxy, X, source = study.line_proxies_["life"], SCENARIOS[:5], {}
    save_proxy(proxy, tmp_path / "proxy.json")
    np.testing.assert_array_equal(load_proxy(tmp_path / "proxy.json").predict(X), proxy.predict(X))
    exec(export_source(proxy, language="python"), source)
    assert source["proxy"](X.iloc[0]) == pytest.approx(proxy.predict(X)[0])
    assert clone(proxy).fit(SCENARIOS, SCENARIOS["b"]).predict(X) == pytest.approx(X["b"], abs=0.1)


def test_four_quarters_in_a_row_stay_accurate_and_the_file_does_not_grow(first, tmp_path):
    study, sizes = first, []
    for quarter in range(1, 5):
        study = rolled(study, model(2 + quarter / 10), random_state=quarter)
        assert standardised_error(study, a=2 + quarter / 10) < 3
        assert study.change()["capital"]["model"] == pytest.approx(0.19, abs=0.03)
        study.save(tmp_path / str(quarter))
        sizes.append((tmp_path / str(quarter)).stat().st_size)
    assert max(sizes) < 1.05 * sizes[0]


def test_a_model_that_ignores_its_seeds_is_noticed(first, tmp_path):
    with pytest.warns(DataWarning, match="ignores its seeds.*full study would be wiser") as caught:
        study = rolled(first, model(salt=[1]))
    assert len(caught) == 1
    assert set(study.runs_.query("round == 2")["purpose"]) == {"fit"}
    # A path has a noise of 3, so the 2,000 new ones alone cannot do much better than this.
    assert study.estimate().sources["proxy"] > 0.9 * 3 / np.sqrt(2_000)
    assert standardised_error(study) < 3
    study.report(tmp_path / "report.html")
    assert "A new, full study would be wiser" in (tmp_path / "report.html").read_text()


def test_a_base_value_that_was_not_updated_is_noticed(first):
    def richer(request):
        return model()(request) + np.array([1, 0])

    with pytest.warns(DataWarning, match="same as in the previous quarter.*changed by 1"):
        rolled(first, richer, base_value={"life": 10, "motor": 5})
    assert rolled(first, richer).change()["capital"]["model"] == pytest.approx(0, abs=1e-6)


def test_a_tail_that_has_moved_gets_new_runs(first):
    with pytest.warns(DataWarning, match="old runs say less"):
        study = rolled(first, model(-2.0, -1.0), budget=1_200)
    last = study.runs_.query("round == 2")
    assert SCENARIOS["a"].iloc[last["scenario"]].median() < -1
    assert set(last["purpose"]) == {"fit"}
    assert standardised_error(study, a=-2.0, b=-1.0) < 3


def test_an_exactly_reversed_portfolio_gets_new_runs_too(first):
    def reversed_model(request):
        return -model()(request)

    with warnings.catch_warnings(action="ignore", category=DataWarning):
        study = rolled(first, reversed_model, base_value={"life": -10, "motor": -5})
    assert set(study.runs_.query("round == 2")["purpose"]) == {"fit"}
    estimate, figure = study.estimate(), VAR(-exact(SCENARIOS).sum(axis=1))
    assert abs(estimate.value - figure) < 3 * estimate.sources["proxy"]


def test_scenarios_beyond_the_old_range_get_new_runs(first):
    X = SCENARIOS * [2, 1]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        study = rolled(first, model(), scenarios=X)
    new = study.runs_.query("round == 1 and purpose == 'fit'")
    assert len(new) > 10
    assert X["a"].iloc[new["scenario"]].abs().min() > 3.1
    assert standardised_error(study, X) < 3


@pytest.mark.parametrize("ids", [np.arange(4_000), [f"{number:04}" for number in range(4_000)]])
def test_an_old_scenario_never_takes_the_id_of_another(ids):
    table = SCENARIOS.assign(id=ids)
    study = new_study(table, id_column="id", base=[0, 0], base_value=None)
    study.run(model(), n_parts=1)
    changed = table.assign(b=table["b"].mask(table.index % 2 == 0, -table["b"]))
    study = study.roll_forward(2_000, scenarios=changed, random_state=0)
    request = study.ask()
    looked_up = request.merge(changed, on="id")
    assert 0.3 < len(looked_up) / len(request) < 0.7
    assert looked_up["b_x"].equals(looked_up["b_y"])
    assert study.tell(request.join(model()(request))).runs_["id"].tolist() == request["id"].tolist()


def test_a_simulator_repeats_its_paths():
    put, var = PutSimulator(), ValueAtRisk(0.98, "lower")
    X, later = put.sample_scenarios(2_000, random_state=0), PutSimulator(strike=1.02 * put.strike)
    study = RiskStudy(X, var, 8_000, n_rounds=2, estimator=SplineLSMCRegressor(10), random_state=0)
    study.run(put, denoise=False)
    same = study.roll_forward(2_000, random_state=0)
    same.run(put, denoise=False, n_parts=3)
    assert same.runs_["value"].equals(same.runs_["previous"])
    study = study.roll_forward(2_000, random_state=0)
    estimate = study.run(later, denoise=False)
    assert abs(estimate.value - var(later.exact_value(X))) < 3 * estimate.sources["proxy"]


def test_an_estimator_that_cannot_be_stored_is_fitted_again(tmp_path):
    class Linear(BayesianRidge):
        def sample_y(self, X, n_samples, random_state):
            rng = np.random.default_rng(random_state)
            slopes = rng.multivariate_normal(self.coef_, self.sigma_, n_samples)
            return np.asarray(X) @ slopes.T + self.intercept_

    study = new_study(estimator=Linear())
    study.run(model(), n_parts=1)
    study = rolled(study, model(2.2))
    with pytest.warns(UserWarning, match="cannot hold this estimator"):
        study.save(tmp_path / "study")
    loaded = RiskStudy.load(tmp_path / "study", estimator=Linear())
    assert loaded.capital().value == pytest.approx(study.capital().value, rel=0.005)


def test_what_cannot_be_rolled_forward_is_refused(first):
    for options, message in [
        ({"scenarios": SCENARIOS.assign(c=1.0)}, "the new factor 'c'.*start a new study"),
        ({"scenarios": SCENARIOS[["a"]]}, "lacks the factor 'b'"),
        ({"scenarios": np.random.default_rng(0).normal(size=(900, 3))}, "has 3 factors"),
        ({"budget": 100}, "too small: repeating"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.roll_forward(**{"budget": 2_000} | options)
    with pytest.raises(ValueError, match="rolled forward only if it has finished a round"):
        new_study().roll_forward(2_000, random_state=1)
    with pytest.raises(ValueError, match="no previous quarter"):
        first.change()
    study = first.roll_forward(2_000, random_state=1)
    with pytest.raises(ValueError, match="times as large as"):
        study.tell(1_000 * model()(study.ask()))
