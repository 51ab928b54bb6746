"""A study of one table: its figures, bridge, change, validation, report and export."""

import pickle
import re

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator

from sklearn_lsmc import DataWarning, ExpectedShortfall, RiskStudy, ValueAtRisk
from sklearn_lsmc.persistence import export_source, export_workbook, fingerprint

pytestmark = [pytest.mark.xdist_group("table"), pytest.mark.usefixtures("scratch")]
VAR, TODAY = ValueAtRisk(0.98, "lower"), pd.DataFrame({"a": [0.0], "b": [0.0]})
LIFE = "=1+1"  # A spreadsheet would calculate this name.


def normal(seed, n_rows, scale=1.0):
    rows = np.random.default_rng(seed).normal(0, scale, (n_rows, 2))
    return pd.DataFrame(rows, columns=["a", "b"])


S, X, NEW = normal(0, 4_000), normal(1, 2_000, 1.7), normal(2, 120, 1.7)
Z = normal(3, 2_000).set_axis(["z1", "z2"], axis=1)


def lines_in(X, size=10):
    return pd.DataFrame({LIFE: 12 + size * X["a"], "motor": 30 + 4 * X["b"] + 2 * X["a"]})


def assets(X, size=3):
    return pd.DataFrame({"bonds": 50 + size * X["b"]})


def more_assets(X):
    return assets(X, 5) + 4


def fenced(lines):
    return lines[LIFE].clip(lower=0) + lines["motor"] + lines["bonds"]


def taxed(lines):
    return fenced(lines) + 0.25 * (92 - fenced(lines)).clip(lower=0)


def gross(lines):
    return lines.sum(axis=1)


def market(X):
    return X.assign(a=X["a"] - 0.3)


def position(S, base=TODAY, total=taxed, size=10, known=assets):
    """The exact base value, capital and ratio."""
    today, values = (total(lines_in(e, size).join(known(e))) for e in (base, S))
    capital = today.item() - VAR(values)
    return np.array([today.item(), capital, today.item() / capital])


def results(size=10):
    return lines_in(X, size) + 3 * Z.to_numpy()


def study_of(values, X=X, S=S, **options):
    defaults = {"known": assets, "total": taxed, "base": TODAY, "random_state": 0}
    defaults["base_value"] = lines_in(TODAY).iloc[0]
    return RiskStudy.from_results(S, VAR, X, values, **defaults | options)


@pytest.fixture(scope="module")
def stored():
    return pickle.dumps(study_of(results()))


@pytest.fixture
def study(stored):
    return pickle.loads(stored)


@pytest.fixture(scope="module")
def later():
    values = lines_in(X, 11) - 3 * Z.to_numpy()[::-1]
    options = {"known": more_assets, "base": market(TODAY), "base_value": None}
    return study_of(values, S=market(1.1 * S)[["b", "a"]], **options)


def sheets_of(study, **options):
    study.report("return.xlsx", **options)
    return pd.read_excel("return.xlsx", None, index_col=0)


def verdicts_of(study):
    return sheets_of(study)["Checks"]["Verdict"]


def test_it_is_finished_and_gives_the_capital(study):
    capital = study.capital()
    assert (study.done, study.spent_, len(study.runs_)) == (True, 0, 0)
    assert abs(capital.value - position(S)[1]) < 3 * capital.sources["proxy"] < 0.75
    assert_allclose(study.proxy_.predict(S), taxed(lines_in(S).join(assets(S))), atol=1.5)
    assert "a table of 2,000 results" in repr(study)


def test_without_functions_the_value_is_the_sum_of_the_lines():
    study = RiskStudy.from_results(S, VAR, X, results(), random_state=0)
    by_line = sum(each.predict(S) for each in study.line_proxies_.values())
    assert_allclose(study.proxy_.predict(S), by_line)
    assert study.estimate().value == pytest.approx(VAR(gross(lines_in(S))), abs=0.6)
    assert study.allocate()["contribution"].sum() == pytest.approx(study.capital().value)


def test_shocks_remove_the_noise_whether_they_are_named_or_given(study):
    named = study_of(results().join(Z), shocks=Z.columns, controls=[])
    assert list(named.line_proxies_) == [LIFE, "motor"]
    assert named.capital().value == pytest.approx(position(S)[1], abs=0.02)
    assert named.capital().sources["proxy"] < study.capital().sources["proxy"] / 5
    given = study_of(results(), shocks=Z[::-1], lines=results().columns)
    assert given.capital() == named.capital()


def test_the_bridge_and_the_allocation_keep_the_total_apart_from_diversification(study):
    bridge, lines = study.bridge({"gross": gross, "fenced": fenced}), study.allocate()
    exact = [position(S, total=each)[1] for each in (gross, fenced, taxed)]
    assert list(bridge.index) == ["gross", "fenced", "net"]
    assert list(bridge) == ["capital", "step", "std_error", "step_std_error"]
    assert_allclose(bridge["capital"], exact, atol=0.6)
    assert_allclose(bridge["step"], [0, *np.diff(bridge["capital"])], atol=1e-9)
    assert bridge.loc["net", "std_error"] == study.capital().std_error
    assert lines["total_effect"].sum() == pytest.approx(bridge["step"].sum())
    benefit = lines["standalone"].sum() - bridge["capital"].iloc[0]
    assert lines["diversification"].sum() == pytest.approx(benefit)
    assert_allclose(lines.eval("standalone - diversification + total_effect"), lines.contribution)
    assert study.bridge({"same": taxed}).loc["net", ["step", "step_std_error"]].eq(0).all()


def test_the_change_between_two_loaded_studies_with_different_assets(study, later):
    study.save("old.zip")
    later.save("new.zip")
    old = RiskStudy.load("old.zip", known=assets, total=taxed)
    new = RiskStudy.load("new.zip", known=more_assets, total=taxed)
    change, moved = new.change(previous=old, market=market), market(TODAY)
    assert_frame_equal(change, later.change(previous=study, market=market))
    stages = [position(S), position(market(S), moved), position(market(1.1 * S), moved)]
    stages.append(position(market(1.1 * S), moved, size=11, known=more_assets))
    exact = [stages[0], *np.diff(stages, axis=0), stages[-1]]
    found = change[["base_value", "capital", "ratio"]]
    assert list(change.index) == ["previous", "market", "scenarios", "model", "current"]
    assert_allclose(found, exact, atol=0.6)
    assert_allclose(found[:-1].sum(), found.iloc[-1])
    assert change.loc["current", "std_error"] == pytest.approx(later.capital().std_error)


class Linear(BaseEstimator):
    """Least squares with its exact posterior, so that only the study's own errors are tested."""

    def fit(self, X, y):
        terms = np.c_[np.ones(len(X)), X]
        self.coef_, (squares,), *_ = np.linalg.lstsq(terms, y)
        self.root_ = np.linalg.cholesky(np.linalg.inv(terms.T @ terms) * squares / (len(y) - 3))
        return self

    def predict(self, X):
        return np.c_[np.ones(len(X)), X] @ self.coef_

    def sample_y(self, X, n_samples=1, random_state=None):
        z = np.random.default_rng(random_state).normal(size=(3, n_samples))
        return np.c_[np.ones(len(X)), X] @ (self.coef_[:, None] + self.root_ @ z)


def test_the_errors_of_the_steps_are_right_and_would_fail_if_a_fifth_narrower():
    def total(lines):
        return lines["value"] + 0.006 * (40 - lines["value"]) ** 2

    def value(X, size):
        return pd.DataFrame({"value": 40 + size * X["a"] + 4 * X["b"]})

    def exact(S, base, size, total=total):
        today = total(value(base, size)).item()
        capital = today - VAR(total(value(S, size)))
        return np.array([today, capital, today / capital])

    def fitted(seed, S, base, size):
        rows = normal(seed, 100, 1.7)
        y = value(rows, size) + 8 * normal(seed + 1, 100)[["a"]].to_numpy()
        options = {"total": total, "estimator": Linear(), "base": base, "random_state": 0}
        return RiskStudy.from_results(S, VAR, rows, y, **options)

    every, moved, scores = normal(9, 1_000_000), market(TODAY), []
    stages = [exact(every, TODAY, 10), exact(market(every), moved, 10)]
    stages += [exact(market(1.2 * every), moved, size) for size in (10, 12)]
    step = stages[0][1] - exact(every, TODAY, 10, gross)[1]
    for seed in range(10, 490, 6):
        old = fitted(seed, normal(seed + 2, 2_000), TODAY, 10)
        new = fitted(seed + 3, market(1.2 * normal(seed + 5, 2_000)), moved, 12)
        change = new.change(previous=old, market=market)[1:-1].to_numpy()
        misses = change[:, [2, 0, 4]] - np.diff(stages, axis=0)
        errors = change[:, [3, 1, 5]]
        net = old.bridge({"gross": gross}).loc["net"]
        scores.append([*(misses[errors > 0] / errors[errors > 0]), (net.step - step) / net.iloc[3]])
    sizes = np.sqrt(np.mean(np.square(scores), axis=0))
    assert 0.85 < np.sqrt(np.mean(sizes**2)) < 1.06
    assert ((sizes > 0.7) & (sizes < 1.25)).all()


def test_it_can_be_extended_and_rolled_forward(study):
    def model(request, size=10):
        z = [np.random.default_rng(seed).normal(size=2) for seed in request["seed"]]
        return lines_in(request, size) + 3 * np.array(z) / np.sqrt(request[["n_inner"]].to_numpy())

    rolled = study.roll_forward(1_000, base_value=lines_in(TODAY).iloc[0], random_state=1)
    rolled.run(lambda request: model(request, 11), n_parts=1)
    assert rolled.capital().value == pytest.approx(position(S, size=11)[1], abs=0.6)
    assert_frame_equal(rolled.change(), rolled.change(previous=study))
    before = study.capital().sources["proxy"]
    study.extend(20_000).run(model, n_parts=1)
    assert study.capital().sources["proxy"] < before


def test_a_sound_return_passes_and_its_workbook_matches_the_page_and_the_export(study, later):
    study.add_validation(NEW, lines_in(NEW)).cover(modules={"first": ["a"]}).save("study.zip")
    study = RiskStudy.load("study.zip", known=assets, total=taxed)
    options = {"totals": {"gross": gross, "=A1": fenced}, "previous": later}
    sheets, capital = sheets_of(study, **options), study.capital()
    assert set(sheets["Checks"]["Verdict"]) == {"Passed"}
    assert not re.search("round|finished|budget|[Ee]xtend", sheets["Checks"].to_csv())
    figures = sheets["Summary"]["Figure"][:3]
    assert list(figures.index) == ["Own funds", "Capital required", "Solvency ratio"]
    assert_allclose(figures.astype(float), [92, capital.value, 92 / capital.value])
    assert_allclose(sheets["Bridge"]["Capital"], study.bridge(options["totals"])["capital"])
    assert list(sheets["Validation by line"].index) == list(study.validation_.outputs)
    cells = [c for sheet in openpyxl.load_workbook("return.xlsx") for row in sheet for c in row]
    assert {LIFE, "=A1"} <= {each.value for each in cells}
    assert "f" not in {each.data_type for each in cells}

    study.report("return.html", **options)
    export_workbook(study.line_proxies_, "lines.xlsx")
    with open("return.html", encoding="utf-8") as file:
        page, source = file.read(), export_source(study)
    book = " ".join(map(str, openpyxl.load_workbook("lines.xlsx")["Input"].values))
    for own in map(fingerprint, [study, *study.line_proxies_.values()]):
        assert all(own in text for text in (page, book, source, sheets["Record"].to_csv()))
    for text in book, source, export_source(study, "c"):
        assert re.search(r"leaves out the known lines \(.{1,2}bonds.{1,2}\) and .* \(taxed\)", text)
    assert all(f"<h2>{title}" in page for title in ("Reverse stress", "From the sum", "Why the"))
    exec(source, scope := {})
    assert_allclose(scope["outputs"](S)["motor"], study.line_proxies_["motor"].predict(S))


@pytest.mark.parametrize(
    ("accurate", "check"),
    [
        (lines_in(NEW).set_axis(["motor", LIFE], axis=1), "The line 'motor'"),
        (lines_in(NEW) + np.array([0, 0.6]), "The line 'motor'"),
        (lines_in(NEW) + np.array([1, -1]), f"The line {LIFE!r}"),
        (lines_in(NEW) + np.outer(NEW["b"], [0.5, -0.5]), "The line 'motor'"),
    ],
    ids=["swapped", "biased", "biased, but not their sum", "a wrong slope"],
)
def test_a_wrong_line_fails_its_check(study, accurate, check):
    verdicts = verdicts_of(
        study.add_validation(NEW, accurate, std_error={LIFE: 0.03, "motor": 0.04})
    )
    assert verdicts[f"{check} agrees with its accurate values"] == "Failed"


def test_base_values_that_are_wrong_fail_even_if_their_total_is_right():
    verdicts = verdicts_of(study_of(results(), base_value={LIFE: 14, "motor": 28}))
    assert list(verdicts.index[verdicts == "Failed"]) == [
        "Each line's base value agrees with the model"
    ]
    with pytest.warns(DataWarning, match="base_gap"):
        study_of(results(), base_value={LIFE: 12, "motor": 33}).capital()


def test_a_constant_in_a_line_that_the_total_would_see_gives_both_readings():
    options = {"base_gap": "constant", "estimator": Linear(), "total": fenced}
    with pytest.warns(DataWarning, match="If it belongs to that line") as caught:
        study_of(results(), base_value={LIFE: 4, "motor": 30}, **options).capital()
    inside = position(S, total=lambda lines: fenced(lines - np.array([8, 0, 0])))[1]
    readings = re.findall(r"about ([\d.]+)\. ", str(caught[0].message))
    assert_allclose(np.array(readings, float), [position(S, total=fenced)[1], inside], atol=0.4)
    study_of(results(), base_value={LIFE: 12, "motor": 22}, **options).capital()


def test_tables_are_paired_by_id_and_read_in_any_form():
    def capital(*data, S=S, **options):
        return study_of(*data, S=S, estimator=Linear(), **options).capital().value

    ids, expected = [f"s{j}" for j in range(len(X))], capital(results())
    shuffled = results().assign(id=ids).sample(frac=1, random_state=0).reset_index(drop=True)
    found = [
        capital(shuffled, X.assign(id=ids), S=S.assign(id=range(len(S))), id_column="id"),
        capital(results().sample(frac=1, random_state=0)),
        capital(results().join(X).assign(**{"Unnamed: 4": np.nan}), X[["b", "a"]]),
        capital(results().assign(other=1.0), lines=[LIFE, "motor"]),
        capital(pl.from_pandas(results()), pl.from_pandas(X)),
    ]
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (results().assign(all=gross), {}, "'all' of values is the sum"),
        (results().reset_index(), {}, "'index' of values numbers the scenarios"),
        (results()[:-1], {}, "Inconsistent numbers of rows"),
        (results().astype(object).assign(motor="1,5"), {}, "decimal comma"),
        (results().mask(X[["a"]].to_numpy().repeat(2, axis=1) > 4), {}, "is empty"),
        ("results.csv", {}, "not a file name"),
        (results(), {"shocks": ["z1"]}, "shocks names the column 'z1'"),
        (results(), {"shocks": 2 * Z}, "z1"),
        (results(), {"shocks": Z, "n_inner": 2}, "n_inner must be 1"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(values, options, message):
    with pytest.raises(ValueError, match=message):
        RiskStudy.from_results(S, VAR, X, values, **options)


def test_bad_questions_are_refused(study):
    with pytest.raises(ValueError, match="row of totals"):
        study_of(*(pd.concat([e, e.sum().to_frame("All").T]) for e in (results(), X)))
    with pytest.raises(TypeError, match="needs no budget"):
        study_of(results(), budget=100)
    for totals in ({}, {"net": gross}, [gross]):
        with pytest.raises(ValueError, match="totals must map"):
            study.bridge(totals)
    with pytest.raises(ValueError, match="mixes the rows"):
        study.bridge({"centred": lambda lines: gross(lines - lines.mean())})
    with pytest.raises(ValueError, match="previous must be a RiskStudy"):
        study.change(previous="old.zip")
    with pytest.raises(ValueError, match="no column for the line 'motor'"):
        study.add_validation(NEW, lines_in(NEW)[[LIFE]])
    options = {"estimator": Linear(), "values": gross(results())}
    other = RiskStudy.from_results(S.add_prefix("x"), VAR, X.add_prefix("x"), **options)
    with pytest.raises(ValueError, match="same factors"):
        study.change(previous=other)
    other = RiskStudy.from_results(S, ExpectedShortfall(0.95, "lower"), X, **options)
    assert "measure" in study.change(previous=other).index
