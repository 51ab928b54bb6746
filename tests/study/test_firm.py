"""A firm with a known part and a total that is not a sum, against its exact values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk

pytestmark = pytest.mark.xdist_group("firm")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(4_000, 2)), columns=["a", "b"])
BASE, VAR = pd.DataFrame({"a": [0.0], "b": [0.0]}), ValueAtRisk(0.98, "lower")


def simulated(X, size=10):
    return pd.DataFrame({"life": 12 + size * X["a"], "motor": 30 + 4 * X["b"], "idle": X["a"] ** 2})


def known(X):
    return pd.DataFrame({"bonds": 50 + 3 * X["b"], "hedge": np.maximum(-X["b"] - 1, 0)})


def total(lines):
    return np.maximum(lines["life"], 0) + lines["motor"] + lines["bonds"] + lines["hedge"]


def exact(X, size=10, known=known):
    return total(simulated(X, size).join(known(X)))


def model(request, size=10):
    z = np.array([np.random.default_rng(seed).normal() for seed in request["seed"]])
    return simulated(request, size) + np.outer(z / np.sqrt(request["n_inner"]), [15, 3, 1])


def new_study(scenarios=X, **options):
    defaults = {"lines": ["life", "motor", "idle"], "known": known, "total": total, "base": BASE}
    defaults |= {"base_value": simulated(BASE).iloc[0], "estimator": SplineLSMCRegressor(4)}
    defaults |= {"n_rounds": 3, "max_scenarios": 300, "random_state": 0}
    return RiskStudy(scenarios, VAR, 12_000, **defaults | options)


def finished(study, model=model):
    study.run(model, n_parts=1)
    return study


def assert_right(estimate, value, most_error):
    assert abs(estimate.value - value) < 3 * estimate.sources["proxy"] < 3 * most_error


@pytest.fixture(scope="module")
def study():
    return finished(new_study())


def test_everything_is_about_the_total(study):
    """A floor on the noisy results would raise the figure by more than 1."""
    assert_right(study.capital(), 92 - VAR(exact(X)), 0.25)
    assert study.base_value_.value == 92
    assert_allclose(study.proxy_.predict(X), exact(X), atol=2)
    assert_allclose(study.values_, study.uncertain_values().value)
    assert_allclose(study.uncertain_values(line="hedge").value, known(X)["hedge"])
    assert not study.uncertain_values(line="hedge").std_error.any()
    last = study.runs_.query("round == 3")["scenario"]
    assert np.mean(np.abs(exact(X)[last] - VAR(exact(X))) < 1.5) > 0.6


def test_contributions_follow_the_straight_line_and_an_ignored_line_gets_none(study):
    near = X.iloc[np.argsort(np.abs(exact(X) - VAR(exact(X))))[:100]]
    losses = simulated(BASE).join(known(BASE)).iloc[0] - simulated(near).join(known(near))
    expected = losses.assign(life=losses["life"].clip(upper=12), idle=0).mean()
    table = study.allocate()
    assert_allclose(table["contribution"], expected[table.index], atol=0.7)
    assert table["contribution"].sum() == pytest.approx(study.capital().value)
    assert table.loc["idle", ["contribution", "std_error"]].tolist() == [0, 0]
    assert table["standalone"]["bonds"] == pytest.approx(50 - VAR(known(X)["bonds"]))


@pytest.mark.parametrize("base_value", [None, 62.0, {"value": 12.0}, {"known": 50.0}])
def test_a_known_part_needs_no_lines(base_value):
    def assets(X):
        return 50 + 9 * X["b"]

    study = new_study(lines=None, total=None, known=assets, base_value=base_value)
    finished(study, lambda request: model(request)["life"])
    assert_right(study.capital(), 62 - VAR(simulated(X)["life"] + assets(X)), 0.6)
    contributions = study.allocate()["contribution"]
    assert_allclose(
        contributions[["value", "known"]], 2.05 * np.array([100, 81]) / 181**0.5, atol=2
    )


def test_the_base_value_is_estimated_line_by_line():
    base = finished(new_study(base_value=None)).base_value_
    assert abs(base.value - 92) < 3 * base.std_error
    assert base.std_error == pytest.approx(18 / np.sqrt(2_500), rel=0.25)


def test_a_base_value_that_leaves_out_the_known_part_is_pointed_out():
    with pytest.warns(DataWarning, match="simulated lines alone"):
        finished(new_study(base_value=42.0, base_gap="drift")).capital()


def test_a_total_that_is_flat_at_the_figure_gets_its_floor():
    capital = finished(new_study(total=lambda lines: np.maximum(total(lines), 85))).capital()
    assert (capital.value, capital.std_error) == pytest.approx((7, 0))


def test_it_works_with_shocks_and_through_files(tmp_path):
    def paths(request):
        rows = request.loc[request.index.repeat(request["n_inner"])].reset_index()
        z = np.random.default_rng(request["seed"].tolist()).normal(size=len(rows))
        lines = simulated(rows) + np.outer(z, [15, 3, 1])
        return lines.assign(run=rows["run"], path=np.arange(len(z)), z=z)

    study, unbroken = (new_study(shocks=["z"], n_rounds=2) for _ in range(2))
    while not study.done:
        study.tell(paths(study.ask())).save(tmp_path / "study")
        study = RiskStudy.load(tmp_path / "study", known=known, total=total)
    assert study.capital() == finished(unbroken, paths).capital()
    assert study.capital() == pickle.loads(pickle.dumps(study)).capital()
    assert_right(study.capital(), 92 - VAR(exact(X)), 0.02)


def test_validation_is_of_the_total_and_tests_the_tail(study):
    study = pickle.loads(pickle.dumps(study))
    request = study.ask_validation(n_inner=10**8)
    table = study.tell(model(request)).validation_.scenarios
    assert_allclose(table["value"], exact(X)[table.index], atol=0.01)
    assert np.mean(exact(request) <= VAR(exact(X)) + 0.02 * study.capital().value) >= 1 / 3


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"total": total}, "needs the function known"),
        ({"known": known}, "needs the function total"),
        ({"known": lambda X: known(X) + 0.01, "total": total}, "different function known"),
        ({"known": lambda X: X["a"], "total": total}, "different function known"),
        ({"known": known, "total": lambda e: total(e).clip(lower=70)}, "different function total"),
    ],
)
def test_loading_needs_the_same_functions(study, tmp_path, functions, message):
    study.save(tmp_path / "study")
    with pytest.raises(ValueError, match=message):
        RiskStudy.load(tmp_path / "study", **functions)


@pytest.mark.parametrize("name", ["known", "total"])
@pytest.mark.parametrize(
    "function",
    [
        lambda table: table.iloc[:, 0] * np.nan,
        lambda table: table.iloc[1:, 0],
        lambda table: table.iloc[::-1, 0],
        lambda table: table["missing"],
        lambda table: table.iloc[:, 0].cumsum(),
        lambda table: 3.0,
        lambda table: table.insert(0, "copy", 1.0) or table,
        "assets",
    ],
)
def test_a_faulty_function_is_refused_by_name_before_any_run(name, function):
    with pytest.raises(ValueError, match=name):
        new_study(**{"known": None, "total": None, "base_value": None, name: function})


def test_base_values_and_added_values_must_fit_the_lines():
    with pytest.raises(ValueError, match="known line 'bonds'.*pass base"):
        new_study(base=None)
    with pytest.raises(ValueError, match="as the function total needs each"):
        new_study().add(X[:50], exact(X[:50]))


@pytest.mark.filterwarnings("ignore:.*full study would be wiser")
def test_the_change_separates_the_market_from_the_calibration_and_the_portfolio(study, tmp_path):
    def market(X):
        return X.assign(a=X["a"] + 0.5)

    def more_assets(X):
        return known(X) * 1.1

    def roll(study, scenarios, size, **options):
        options |= {"base": market(BASE), "base_value": simulated(market(BASE), size).iloc[0]}
        rolled = study.roll_forward(3_000, scenarios=scenarios, random_state=size, **options)
        return finished(rolled, lambda request: model(request, size))

    def capital(scenarios, base, **portfolio):
        return exact(base, **portfolio).item() - VAR(exact(scenarios, **portfolio))

    new, moved = market(X * [1, 1.1]), market(BASE)
    rolled = roll(study, new, 11, known=more_assets)
    steps = [capital(X, BASE), capital(market(X), moved), capital(new, moved)]
    steps.append(capital(new, moved, size=11, known=more_assets))
    change = rolled.change(market=market)
    assert list(change.index) == ["previous", "market", "scenarios", "model", "current"]
    assert_allclose(change["capital"][1:-1], np.diff(steps), atol=0.35)
    assert change["capital"][:-1].sum() == pytest.approx(rolled.capital().value)
    assert_frame_equal(
        pickle.loads(pickle.dumps(roll(study, new, 10))).change(market=market)[:3],
        change[:3],
        rtol=1e-3,
    )

    roll(rolled, new, 12).save(tmp_path / "third")
    third = RiskStudy.load(tmp_path / "third", known=more_assets, total=total)
    expected = capital(market(new), market(moved), size=11, known=more_assets) - steps[-1]
    assert third.change(market=market)["capital"]["market"] == pytest.approx(expected, abs=0.5)

    rolled.save(tmp_path / "second")
    with pytest.raises(ValueError, match="pass that study as previous"):
        RiskStudy.load(tmp_path / "second", known=more_assets, total=total).change(market=market)


def test_a_known_line_can_be_given_a_new_base_value_in_the_next_quarter(study):
    rolled = finished(study.roll_forward(1_500, base_value={"bonds": 60}, random_state=1))
    assert rolled.base_value_.value == pytest.approx(102, abs=1)


def test_a_total_may_need_negative_lines_but_known_must_value_a_stress():
    new_study(total=lambda lines: np.sqrt(-lines["life"]), base_value=None)
    study = new_study(known=lambda X: known(X).where(X["b"] < 9))
    with pytest.raises(ValueError, match="known cannot value the scenarios of the stress 'up'"):
        study.cover(stresses={"up": lambda X: X + 8})


def test_a_late_cover_works_with_small_rounds_and_in_the_next_quarter():
    stress = {"stresses": {"up": lambda X: X + 1}}
    study = finished(
        RiskStudy(
            X[:900],
            VAR,
            2_000,
            base=BASE,
            max_scenarios=64,
            estimator=SplineLSMCRegressor(4),
            random_state=0,
        ),
        lambda request: model(request)["life"],
    )
    with pytest.warns(UserWarning, match="Only . scenarios"):
        assert study.distribution().index[0] == 0.005
    rolled = finished(
        study.roll_forward(500, random_state=1), lambda request: model(request)["life"]
    )
    for each in (study, rolled):
        each.cover(**stress).extend(500).ask()
        assert "cover" in set(each.runs_["purpose"])
