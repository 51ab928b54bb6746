"""Distributions, stresses and risk modules, and the runs that cover them."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct

from sklearn_lsmc import (
    DataWarning,
    ExceedanceProbability,
    ExtrapolationWarning,
    RiskStudy,
    SplineLSMCRegressor,
    ValueAtRisk,
)

pytestmark = pytest.mark.xdist_group("cover")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(10_000, 3)), columns=["a", "b", "c"])
BASE, VAR = X[:1] * 0, ValueAtRisk(0.98, "lower")
STRESSES = {"=1+1": lambda X: X.assign(a=X["a"] - 3), "<b>": lambda X: X * [1, 1.3, 1]}
MODULES = {"<i>market": ["a"], "life": ["b"]}


def exact(X):
    return 100 + 8 * X["a"] - 0.5 * X["a"] ** 2 + 6 * X["b"] + 2 * X["c"]


def model(request):
    z = [np.random.default_rng(seed).normal() for seed in request["seed"]]
    return exact(request) + 5 * (z / np.sqrt(request["n_inner"]))


def new_study(scenarios=X, **options):
    defaults = {"base": BASE, "base_value": 100, "estimator": SplineLSMCRegressor(4)}
    defaults |= {"n_rounds": 3, "max_scenarios": 300, "random_state": 0}
    return RiskStudy(scenarios, VAR, 12_000, **defaults | options)


def finished(study, model=model):
    study.run(model, n_parts=1)
    return study


def covering(study):
    return study.cover(measures=[ValueAtRisk(0.99, "upper")], stresses=STRESSES, modules=MODULES)


@pytest.fixture(scope="module")
def study():
    return finished(covering(new_study()))


def verdicts(study, path, **options):
    study.report(path, **options)
    found = re.findall(r'verdict ([a-z-]+)">[^<]*</span>\s*<span><b>([^<]*)', path.read_text())
    return {name: verdict for verdict, name in found if "covered figure" in name}


def test_the_distribution_runs_from_gains_to_losses(study):
    table = study.distribution()
    assert (table.index[0], table.index[-1]) == (0.001, 0.999)
    assert_allclose(table["value"], np.quantile(exact(X), 1 - table.index), atol=0.7)
    assert_allclose(table["loss"], 100 - table["value"])
    capital = study.capital()
    assert_allclose(study.distribution([0.98]).iloc[0, 1:], [capital.value, capital.std_error])
    with pytest.raises(ValueError, match="levels must"):
        study.distribution([99.5])


def test_stresses_move_the_base_and_the_scenarios(study):
    table = study.stress_test()
    for name, move in STRESSES.items():
        value = exact(move(BASE)).item()
        capital = value - VAR(exact(move(X)))
        assert_allclose(table.loc[name][::2], [value, capital, value / capital], rtol=0.015)
    assert_frame_equal(study.stress_test(STRESSES), table)


def test_modules_have_standalone_figures_and_contributions(study):
    table = study.allocate(modules=MODULES)
    alone = [100 - VAR(exact(X * mask)) for mask in np.eye(3)]
    near = X.iloc[np.argsort(np.abs(exact(X) - VAR(exact(X))))[:200]]
    assert list(table.index) == [*MODULES, "other"]
    assert_allclose(table["standalone"], alone, atol=0.3)
    parts = np.array([100 - exact(near * mask).mean() for mask in np.eye(3)])
    assert_allclose(table["contribution"], parts * (100 - VAR(exact(X))) / parts.sum(), atol=0.6)
    assert table["contribution"].sum() == pytest.approx(study.capital().value)
    assert_frame_equal(study.allocate(), table)


def test_covering_late_reaches_a_stress_that_was_extrapolated(stored):
    study = finished(new_study())
    with pytest.warns(ExtrapolationWarning, match=r"stress '=1\+1' is extrapolated.*cover"):
        before = study.stress_test(STRESSES)
    study = finished(stored(covering(study).extend(6_000, n_rounds=2)))
    assert (
        study.stress_test()["base_value_std_error"].iloc[0]
        < before["base_value_std_error"].iloc[0] / 2
    )
    runs = study.runs_
    assert runs.query("purpose == 'cover'")["n_inner"].sum() == pytest.approx(5_000, rel=0.1)


def test_what_was_covered_guides_the_rounds_after_loading(study, stored):
    other = covering(new_study())
    while not other.done:
        other = stored(other)
        other.tell(model(other.ask()))
    assert_frame_equal(other.stress_test(), study.stress_test())
    with pytest.warns(UserWarning, match="does not cover the stresses"):
        other.roll_forward(4_000, random_state=1)
    rolled = finished(study.roll_forward(4_000, random_state=1))
    assert_allclose(rolled.stress_test()["capital"], study.stress_test()["capital"], atol=0.3)


@pytest.mark.parametrize("ids", [np.arange(len(X)), [f"cover_{k}" for k in range(len(X))]])
def test_moved_scenarios_get_ids_of_their_own(ids):
    table = X.assign(id=ids)
    study = covering(new_study(table, id_column="id"))
    first = study.ask()
    requests = pd.concat([first, study.tell(first.assign(value=model(first))).ask()])
    scenarios = pd.concat([table, requests[table.columns]]).drop_duplicates()
    assert len(scenarios) > len(X)
    assert scenarios["id"].is_unique


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stresses": {"x": lambda X: X.drop(columns="a")}}, "stress 'x' must keep the columns"),
        ({"stresses": {"x": lambda X: X.rename(columns=str.upper)}}, "must keep the columns"),
        ({"stresses": {"x": lambda X: X[X["a"] > 0]}}, "must keep every row"),
        ({"stresses": {"x": lambda X: X.assign(a=np.nan)}}, "stress 'x' contains NaN"),
        ({"stresses": {"x": lambda X: X.equity}}, "stress 'x' raised"),
        ({"stresses": [abs]}, "must map each name"),
        ({"modules": {"x": ["a", "b"], "y": ["b"]}}, "lists the factor 'b' twice"),
        ({"modules": {"x": ["equity"]}}, "'equity'"),
        ({"measures": [0.99]}, "measure must be"),
    ],
)
def test_faulty_figures_are_refused(unchanged, arguments, message):
    with unchanged(study := new_study(), message):
        study.cover(**arguments)


def test_a_stress_needs_the_scenario_of_the_base_value():
    with pytest.raises(ValueError, match="base_value but no base"):
        new_study(base=None).cover(stresses=STRESSES)


def test_withdrawn_runs_of_a_stress_are_pointed_out():
    def fails_after_a_crash(request):
        works = request["a"] > -4
        return pd.DataFrame(
            {"value": model(request).where(works), "n_inner": request["n_inner"] * works}
        )

    study = finished(new_study().cover(stresses=STRESSES), fails_after_a_crash)
    with pytest.warns((DataWarning, ExtrapolationWarning)) as caught:
        study.stress_test()
    assert "covered figures were withdrawn" in str(caught[0].message)


def test_the_reverse_stress_is_the_likeliest_scenario_with_that_loss(study):
    scenario, angles = study.reverse_stress(20), np.linspace(0, np.pi / 2, 200)
    assert 100 - exact(scenario) == pytest.approx(20, rel=0.01)
    # By symmetry, b and c move in the ratio 6 : 2, so a search over a alone is enough.
    a = -2.5 * np.cos(angles)
    rest = (-20 - 8 * a + 0.5 * a**2) / 40
    best = np.argmin(a**2 + 40 * rest**2)
    assert_allclose(scenario, [a[best], 6 * rest[best], 2 * rest[best]], atol=0.12)
    assert study.reverse_stress().attrs["loss"] == pytest.approx(study.capital().value, rel=1e-3)
    with pytest.warns(UserWarning, match="None of the scenarios has a loss near 500"):
        study.reverse_stress(500)


def test_the_reverse_stress_is_possible_and_picks_one_side_of_a_straddle():
    def value(X):
        return 100 - 8 * X["a"].abs() - 6 * X["b"] - 10 * X["c"]

    scenarios = X.assign(b=1.0 * (X["b"] > 0.5), c=norm.cdf(X["c"]))
    study = new_study(scenarios, estimator=SplineLSMCRegressor(20))
    scenario = finished(study, lambda r: model(r) - exact(r) + value(r)).reverse_stress(30)
    assert scenario["b"] in (0, 1)
    assert 0 < scenario["c"] < 1
    assert value(scenario.to_frame().T).item() == pytest.approx(70, abs=0.3)


def test_the_report_shows_what_was_covered_and_keeps_names_as_text(study, tmp_path):
    assert list(verdicts(study, tmp_path / "report.html").values()) == ["passed"] * 3
    page = (tmp_path / "report.html").read_text()
    for text in (
        ">=1+1<",
        ">&lt;b&gt;<",
        ">&lt;i&gt;market<",
        ">0.1%<",
        "99% value at risk of the upper",
    ):
        assert text in page


def test_each_check_of_the_covered_figures_can_fail(tmp_path):
    late = finished(new_study()).cover(stresses=STRESSES, measures=[ExceedanceProbability(90)])
    found = verdicts(late, tmp_path / "report.html", tolerance=0.005)
    assert found["The covered figures are precise enough."] == "failed"
    assert found["The runs reach every covered figure."] == "failed"

    # This model is too smooth for a narrow step, on which the module's tail lies.
    smooth = GaussianProcessRegressor(
        DotProduct() ** 2, alpha=0.01, optimizer=None, normalize_y=True
    )
    misfit = new_study(X[:1_000], estimator=smooth)  # Its draws are slow in many scenarios.
    misfit.cover(modules={"b": ["b"]})
    study = finished(misfit, lambda r: model(r) + 3.0 * (r["a"].abs() < 0.05) * (r["b"] < -1))
    found = verdicts(study, tmp_path / "report.html")
    assert found["The residuals do not contradict the covered figures."] == "failed"
