"""Studies with several lines of business. Linear lines of normal factors have closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_lsmc import DataWarning, ExpectedShortfall
from sklearn_lsmc.persistence import load_proxy, save_proxy
from sklearn_lsmc.simulators import PutSimulator

SLOPES = pd.DataFrame({"life": [2.0, 0.0], "=motor": [1.0, 2.0], "cash": [0.0, 0.0]})
BASE = {"life": 10.0, "=motor": 5.0, "cash": 3.0}


def paths(request):
    rows = request.loc[request.index.repeat(request["n_inner"])]
    pairs = zip(request["seed"], request["n_inner"], strict=True)
    z = np.concatenate([np.random.default_rng(seed).normal(size=n) for seed, n in pairs])
    lines = rows.iloc[:, :2].to_numpy() @ SLOPES + pd.Series(BASE) + np.outer(z, [1.0, 0.5, 0.0])
    return lines.assign(run=rows.index, path=rows.groupby("run").cumcount().to_numpy(), z=z)


def model(request):
    return paths(request).groupby("run").mean().drop(columns="path")


def new_study(portfolio, **options):
    return portfolio.study(**{"lines": list(BASE), "base_value": BASE, "n_rounds": 2} | options)


@pytest.mark.parametrize("measure", [None, ExpectedShortfall(0.98)])
def test_contributions_and_standalone_figures_agree_with_the_formulas(portfolio, measure):
    study = new_study(portfolio)
    study.run(model, n_parts=1)
    table, total = study.allocate(measure), SLOPES.sum(axis=1)
    factor = norm.ppf(0.98) if measure is None else norm.pdf(norm.ppf(0.98)) / 0.02
    exact = (
        factor * (total @ SLOPES) / np.linalg.norm(total),
        factor * np.linalg.norm(SLOPES, axis=0),
    )
    assert (abs(table["contribution"] - exact[0]) <= 3 * table["std_error"] + 1e-9).all()
    assert (abs(table["standalone"] - exact[1]) <= 3 * table["standalone_std_error"] + 1e-9).all()
    assert table["contribution"].sum() == pytest.approx(study.capital(measure).value, rel=1e-12)
    assert table.loc["cash"].abs().max() < 1e-9
    assert table.filter(like="std_error").to_numpy().max() < 0.3


def test_lines_are_denoised_stored_exported_and_reported(portfolio, stored, tmp_path):
    study = new_study(portfolio, shocks=["z"], base_value=None, base=[0, 0], max_scenarios=300)
    while not study.done:
        study = stored(study.tell(paths(study.ask())))
    pd.testing.assert_frame_equal(stored(study).allocate(), study.allocate())
    assert study.runs_[list(BASE)].sum(axis=1).to_numpy() == pytest.approx(study.runs_["value"])
    save_proxy(study.line_proxies_["life"], tmp_path / "life.json")
    predicted = load_proxy(tmp_path / "life.json").predict(portfolio.scenarios[:50])
    np.testing.assert_allclose(predicted, 10 + 2 * portfolio.scenarios["equity"][:50], atol=0.02)
    study.report(tmp_path / "report.html")
    assert "Diversification benefit" in (tmp_path / "report.html").read_text()


def test_added_valuations_may_have_the_lines(portfolio):
    study, X = new_study(portfolio), portfolio.scenarios[:300]
    lines = X.to_numpy() @ SLOPES + pd.Series(BASE)
    study.add(X[:100], lines[:100].sum(axis=1))
    with pytest.raises(ValueError, match="No valuation includes the values of the lines yet"):
        study.allocate()
    study.add(X[100:], lines[100:])
    assert study.line_proxies_["life"].predict(X[:3]) == pytest.approx(lines["life"][:3], abs=0.01)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda r: r.assign(value=r["life"] + r["cash"]), "do not add up to the column 'value'"),
        (lambda r: r.drop(columns="cash"), "no column named 'cash'"),
        (lambda r: r.drop(columns="life"), "must have a column named 'life'"),
        (lambda r: r.assign(value=r[list(BASE)].sum(axis=1), cash=np.nan), "'cash' is blank"),
    ],
)
def test_faulty_lines_are_refused_by_name(portfolio, unchanged, corrupt, message):
    study = new_study(portfolio)
    results = corrupt(model(study.ask()))
    with unchanged(study, message):
        study.tell(results)


def test_a_rounded_total_is_accepted_and_a_blank_line_is_a_failed_run(portfolio):
    study = new_study(portfolio)
    results = model(study.ask())
    results = results.assign(value=results[list(BASE)].sum(axis=1)).round(4)
    results.loc[1, ["life", "value"]] = np.nan
    with pytest.warns(UserWarning, match="no value yet for run 1"):
        assert study.tell(results).ask().index.tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lines": ["seed"], "base_value": None}, "'seed' cannot name a line"),
        ({"lines": ["a", "a"], "base_value": None}, "'a' cannot name a line"),
        ({"base_value": {"life": 1.0}}, "no value for the line '=motor'"),
        ({"base_value": BASE | {"health": 1.0}}, "names 'health'"),
        ({"lines": None}, "only in a study with lines"),
    ],
)
def test_faulty_settings_are_refused(portfolio, options, message):
    with pytest.raises(ValueError, match=message):
        new_study(portfolio, **options)


def test_what_cannot_be_split_is_explained(portfolio):
    with pytest.raises(ValueError, match="no lines of business"):
        portfolio.small().allocate()
    with pytest.raises(ValueError, match="one value per path, but this study has lines"):
        new_study(portfolio).run(PutSimulator())
    study = new_study(portfolio, base_value=15.0)
    study.run(model, n_parts=1)
    with pytest.warns(DataWarning, match="Give base_value as a mapping from each line"):
        study.allocate()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r.rename(columns={"life": "=motor", "=motor": "life"}), "been swapped"),
        (lambda r: r.assign(cash=-r["cash"]), "'cash' has the opposite sign"),
    ],
)
def test_a_mistake_in_the_lines_is_refused_although_the_total_is_plausible(
    portfolio, spoil, message
):
    study = new_study(portfolio)
    study.tell(model(study.ask()))
    results = model(study.ask())
    with pytest.raises(ValueError, match=message):
        study.tell(spoil(results))
    assert study.tell(results).done


def test_base_values_that_are_far_from_the_scenarios_are_pointed_out(portfolio):
    study = new_study(portfolio, base_value=BASE | {"life": 3.0, "cash": 10.0})
    study.run(model, n_parts=1)
    with pytest.warns(DataWarning, match="base value of the line 'cash' is 10,"):
        study.allocate()
    study = new_study(portfolio, base_value=18_000)
    study.run(model, n_parts=1)
    with pytest.warns(DataWarning, match="The base value is 18000,"):
        study.capital()


def test_a_file_name_is_not_taken_for_a_table(portfolio):
    study = new_study(portfolio)
    study.ask()
    with pytest.raises(ValueError, match="read_csv"):
        study.tell("results.csv")
    with pytest.raises(ValueError, match="read_csv"):
        type(study)("scenarios.csv", ExpectedShortfall(), 10_000, id_column="id")
