"""Data that would silently give a plausible but wrong number must cause a warning.

Any warning that a test does not expect makes it fail.
"""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_lsmc as lsmc
from sklearn_lsmc import DataWarning, ExtrapolationWarning, LSMCRegressor, RiskStudy, ValueAtRisk
from sklearn_lsmc.diagnostics import RiskProfileDisplay, screen_data
from sklearn_lsmc.estimation import bootstrap_risk, importance_risk, posterior_risk
from sklearn_lsmc.persistence import load_proxy, save_proxy
from sklearn_lsmc.simulators import PutSimulator

VAR = ValueAtRisk(0.99, "lower")
REGRESSORS = [
    getattr(lsmc, name) for name in lsmc.regressors.__all__ if name != "AnchoredRegressor"
]


@pytest.fixture
def sample(rng):
    X = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    return X, X.a + 0.3 * X.b**2 + rng.normal(0, 0.1, len(X))


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_every_regressor_warns_once_about_each_problem(regressor, sample):
    X, y = sample
    X = X.assign(Scenario=np.arange(1, len(X) + 1))
    with pytest.warns(DataWarning) as caught:
        proxy = regressor().fit(X.assign(a=X.a.mask(X.index == 9, 99)), y.mask(y.index == 7, -999))
    marker, cell, numbers = (str(each.message) for each in caught)
    assert "y is -999 in row 7 " in marker
    assert "moves their mean by -1.67" in marker
    assert "Column 'a' of X holds 99 in row 9 " in cell
    assert "'Scenario' numbers the scenarios" in numbers
    with pytest.warns(ExtrapolationWarning, match="'b' was fitted from .* 3 of 3 rows") as caught:
        proxy.predict(X[:3].assign(b=30.0))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("scale", "shift", "markers"),
    [(1, 0, [1e30]), (1, 0, [-999, 9999]), (5_000, 0, [-9999]), (1, 100, [0]), (1, 0, [4321.5])],
)
def test_kinds_of_marker(scale, shift, markers, sample):
    X, y = sample
    y = scale * y + shift
    y[: len(markers)] = markers
    assert sorted(screen_data(X, y)["rows"]) == [[row] for row in range(len(markers))]
    LSMCRegressor().fit(X, y, sample_weight=y.index >= len(markers))


def test_valid_data_gives_no_warning(rng):
    X = rng.normal(size=(3_000, 2))
    rare = np.maximum(np.exp(X[:, 0] + rng.normal(size=len(X))) - 30, 0)
    whole = np.round(999 + 300 * X[:, 0])
    for y in (rng.standard_t(3, len(X)), rare, 999.0 * (rare > 0), whole, 0 * rare):
        assert screen_data(X, y, scenarios=rng.normal(size=(20_000, 2))).empty
    for grid in (np.linspace(-1, 1, 101), np.arange(50.0, 151), np.arange(101.0)):
        assert screen_data(np.column_stack([grid, X[:101, 0]]), grid + X[:101, 1]).empty
    skewed = np.exp(0.5 * X)
    GridSearchCV(LSMCRegressor(), {"degree": [1, 3]}, error_score="raise").fit(skewed, X[:, 0])


def test_a_prediction_warns_far_outside_the_range_but_not_just_outside(tmp_path):
    x = np.linspace(-1, 1, 2_000)[:, None]
    proxy = lsmc.AdaptiveLSMCRegressor().fit(x, np.abs(x[:, 0]))
    save_proxy(proxy, tmp_path / "proxy.json")
    for each in (proxy, load_proxy(tmp_path / "proxy.json"), pickle.loads(pickle.dumps(proxy))):
        each.predict([[1.01], [0.0]])
        with pytest.warns(ExtrapolationWarning, match="'x0' was fitted from -1 to 1, and 2 of 3"):
            each.predict([[0.0], [2.0], [3.0]])


def test_batches_widen_the_region():
    proxy, x = LSMCRegressor(1), np.linspace(0, 1, 100)[:, None]
    proxy.partial_fit(x, x[:, 0]).partial_fit(x + 5, x[:, 0]).predict([[0.0], [6.0]])
    with pytest.warns(ExtrapolationWarning, match="from 0 to 6"):
        proxy.predict([[9.0]])


def test_every_estimator_of_risk_gives_the_extrapolated_share_of_the_tail(scratch):
    put = PutSimulator()
    X, y = put.sample(2_000, as_frame=True, random_state=0)
    X, y = X[X.spot < X.spot.quantile(0.7)], y[X.spot < X.spot.quantile(0.7)]
    scenarios = put.sample_scenarios(5_000, as_frame=True, random_state=1)
    proxy = make_pipeline(StandardScaler(), lsmc.SplineLSMCRegressor()).fit(X, y)
    for job in (
        lambda: posterior_risk(proxy, scenarios, VAR),
        lambda: bootstrap_risk(LSMCRegressor(1), X, y, scenarios, VAR, n_resamples=5),
        lambda: importance_risk(proxy, put, VAR, random_state=0),
        lambda: RiskProfileDisplay.from_estimator(proxy, scenarios, tail="lower"),
        lambda: RiskStudy(scenarios, VAR, 1_000, estimator=proxy).add(X, y).estimate(),
    ):
        with pytest.warns(ExtrapolationWarning, match="100% of the tail is extrapolated") as caught:
            job()
        assert len(caught) == 1
    posterior_risk(proxy, scenarios, ValueAtRisk(0.9, "upper"))


def test_scenarios_off_a_ridge_or_in_a_gap(rng):
    z, scenarios = rng.normal(size=(2_000, 2)), rng.normal(size=(4_000, 2)).clip(-2, 2)
    X = np.column_stack([z[:, 0], z[:, 0] + 0.05 * z[:, 1]])
    with pytest.warns(ExtrapolationWarning, match="off the ridge along which 'x0' and 'x1'"):
        bootstrap_risk(LSMCRegressor(1), X, X[:, 0] - X[:, 1], scenarios, VAR, n_resamples=2)
    assert screen_data(X, z[:, 0], scenarios=scenarios)["kind"].tolist() == ["ridge"]
    with_gap = z[np.abs(z[:, 1]) > 0.3]
    found = screen_data(with_gap, with_gap[:, 0], scenarios=scenarios * [9, 1])
    assert found[["kind", "column"]].to_numpy().tolist() == [["range", "x0"], ["gap", "x1"]]


def test_a_study_names_a_run_with_a_marker_and_accepts_its_correction(sample, rng):
    X, _ = sample
    study = RiskStudy(X, VAR, 1_000, estimator=lsmc.SplineLSMCRegressor(5), random_state=0)
    request = study.ask()
    values = request.a + rng.normal(0, 0.1, len(request))
    with pytest.warns(DataWarning, match="value of run 7 is -999"):
        study.tell(values.mask(values.index == 7, -999))
    study.tell(values[[7]], replace=True)
    with warnings.catch_warnings(action="ignore"):  # So few scenarios leave a thin tail.
        estimate = study.run(lambda r: r.a + rng.normal(0, 0.1, len(r)))
    assert estimate.value == pytest.approx(VAR(X.a), abs=0.03)
    assert study.history_["figure"].iloc[0] == pytest.approx(VAR(X.a), abs=0.1)
    with pytest.warns(DataWarning, match="'ScenarioId' numbers"):
        RiskStudy(X.assign(ScenarioId=range(len(X))), VAR, 1_000)


def test_a_level_below_one_half_and_payoffs_of_the_wrong_sign(rng):
    with pytest.warns(UserWarning, match="you may mean 0.995"):
        ValueAtRisk(0.005, "lower")
    states = rng.uniform(1, 2, (100, 3))
    with pytest.warns(DataWarning, match="nothing is ever exercised.*sign"):
        lsmc.LongstaffSchwartzPolicy().fit(states, -states)
