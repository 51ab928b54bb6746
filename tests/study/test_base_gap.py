"""A base value that differs from the model's own value in the base scenario."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk

pytestmark = pytest.mark.xdist_group("base gap")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(4_000, 3)), columns=["a", "b", "c"])
BASE, VAR, MARGIN = X[:1] * 0, ValueAtRisk(0.98, "lower"), -5.0


def known(X):
    return 2 * X["c"]


def exact(X):
    return 100 + 10 * X["a"] - 3 * X["b"] ** 2 + known(X)


def model(request):
    z = [np.random.default_rng(seed).normal() for seed in request["seed"]]
    return exact(request) - known(request) + 5 * (z / np.sqrt(request["n_inner"]))


CAPITAL = 100 - VAR(exact(X))


def finished(scenarios=X, budget=40_000, **options):
    defaults = {"base": BASE, "base_value": 100 + MARGIN, "known": known, "random_state": 0}
    defaults |= {"estimator": SplineLSMCRegressor(4), "n_rounds": 2, "max_scenarios": 300}
    study = RiskStudy(scenarios, VAR, budget, **defaults | options)
    study.run(model, n_parts=1)
    return study


def verdict(study, path, **options):
    study.report(path / "report.html", **options)
    text = (path / "report.html").read_text()
    return re.search(r'verdict ([a-z-]+)">[^<]*</span>\s*<span><b>The capital is measured', text)[1]


def test_an_unexplained_gap_gives_both_readings_until_the_user_chooses(tmp_path):
    study = finished()
    with pytest.warns(DataWarning, match="base_gap") as caught:
        capital = study.capital()
    readings = re.findall(r"the capital is ([\d.]+\d)", str(caught[0].message))
    assert_allclose(np.array(readings, float), [CAPITAL + MARGIN, CAPITAL], atol=0.3)
    assert capital.value == pytest.approx(float(readings[0]), rel=1e-5)
    for question in (study.allocate, study.reverse_stress, lambda: study.distribution([0.5])):
        with pytest.warns(DataWarning, match="base_gap"):
            question()
    assert verdict(study, tmp_path) == "failed"
    study.base_gap = "drift"
    assert study.capital() == capital
    study.base_gap = "constant"
    assert study.capital().value == pytest.approx(float(readings[1]), rel=1e-5)
    assert verdict(study, tmp_path) == "passed"


def test_a_constant_counts_in_the_ratio_and_not_in_the_capital(tmp_path):
    study = finished(base_gap="constant", base_value={"value": 95, "known": 0})
    assert (study.runs_["purpose"] == "base").any()
    study.save(tmp_path / "study")
    study = RiskStudy.load(tmp_path / "study", known=known)
    assert study.base_value_.value == 95
    assert study.capital().value == pytest.approx(CAPITAL, abs=0.2)
    assert study.allocate()["standalone"]["value"] == pytest.approx(
        100 - VAR(exact(X) - known(X)), abs=0.3
    )
    row = study.stress_test({"fall": lambda X: X.assign(a=X["a"] - 0.5)}).loc["fall"]
    assert_allclose(row[::2], [90, CAPITAL, 90 / CAPITAL], rtol=0.015)

    for base_value, today in [(None, 95), (80, 80)]:
        quarter = study.roll_forward(8_000, base_value=base_value, random_state=1)
        quarter.run(model, n_parts=1)
        assert quarter.base_gap == "constant"
        assert quarter.capital().value == pytest.approx(study.capital().value, abs=0.05)
        assert quarter.base_value_.value == pytest.approx(today, abs=0.05)


def test_a_gap_is_still_noticed_in_the_next_quarter_or_in_a_known_line():
    study = finished()
    with pytest.warns(DataWarning, match="base_gap"):
        quarter = study.roll_forward(8_000, random_state=1)
    quarter.run(model, n_parts=1)
    for each in (quarter, finished(base_value={"known": MARGIN})):
        with pytest.warns(DataWarning, match="base_gap"):
            each.capital()
        each.base_gap = "constant"
        assert each.capital().value == pytest.approx(CAPITAL, abs=0.3)


def test_the_right_base_value_passes_unless_the_runs_are_too_noisy_to_tell(tmp_path):
    study = finished(base_value=100)
    assert study.capital().value == pytest.approx(CAPITAL, abs=0.2)
    assert verdict(study, tmp_path) == "passed"
    assert verdict(study, tmp_path, tolerance=0.002) == "inconclusive"


@pytest.mark.parametrize("options", [{"base_gap": "drift"}, {"base_value": None}])
def test_a_module_is_measured_from_the_proxys_own_base_value(options):
    """This proxy knows that the model ignores c, so no noise is left in that module."""
    only_a_and_b = make_column_transformer(("passthrough", ["a", "b"]))
    study = finished(estimator=make_pipeline(only_a_and_b, SplineLSMCRegressor(4)), **options)
    table = study.allocate(modules={"known": ["c"]})
    assert table["standalone"]["known"] == pytest.approx(-VAR(known(X)), rel=1e-3)


def test_capital_says_when_it_is_measured_from_the_mean_scenario(tmp_path):
    study = finished(X + 0.5, base=None, base_value=None)
    assert "measured from the mean scenario" in study.capital().omits
    assert "mean scenario" not in study.capital(base=BASE).omits + study.estimate().omits
    assert verdict(study, tmp_path) == "not-made"


@pytest.mark.parametrize(
    ("base_gap", "message"), [("margin", "base_gap"), ("constant", "needs base")]
)
def test_a_meaningless_base_gap_is_refused(base_gap, message):
    with pytest.raises(ValueError, match=message):
        RiskStudy(X, VAR, 4_000, base_value=100, base_gap=base_gap, random_state=0)
