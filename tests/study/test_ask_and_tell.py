"""Requests and results, and the errors that invalid results cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError

from sklearn_lsmc import LSMCRegressor, RiskStudy, ValueAtRisk
from sklearn_lsmc.study import StudyDisplay


def after_one_round(portfolio):
    study = portfolio.study()
    first = portfolio.model(study.ask())
    return study.tell(first), first


def test_requests_keep_to_the_budget_and_to_max_scenarios(portfolio):
    study, seeds = portfolio.study(budget=3_001), []
    while not study.done:
        request = study.ask()
        assert_frame_equal(request, study.ask())
        assert list(request.columns) == ["equity", "Zins (10J)", "n_inner", "seed"]
        assert request.index.name == "run"
        assert len(request) <= 200
        seeds += request["seed"].tolist()
        study.tell(portfolio.model(request))
    assert len(set(seeds)) == len(seeds)
    assert 2_990 <= study.spent_ == study.history_["paths"].sum() <= 3_001
    assert study.history_["figure"].iloc[-1] == study.estimate().value
    exact = portfolio.exact(portfolio.scenarios).to_numpy()
    last = study.runs_.query("round == 3")
    assert np.median(np.abs(exact[last["scenario"]] - portfolio.measure(exact))) < 0.2
    with pytest.raises(ValueError, match="is done"):
        study.ask()


@pytest.mark.filterwarnings("ignore:The round has no value yet")
@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_saving_and_telling_in_parts_does_not_change_the_figure(portfolio, kind, tmp_path):
    options = {"estimator": None, "max_scenarios": 100}
    expected = portfolio.study(**options).run(portfolio.model)
    portfolio.study(**options).save(tmp_path / "study")

    def through_a_file(frame):
        if kind == "csv":
            frame.to_csv(tmp_path / "table.csv")
            return pd.read_csv(tmp_path / "table.csv")
        frame.to_excel(tmp_path / "table.xlsx")
        return pd.read_excel(tmp_path / "table.xlsx")

    while not (study := RiskStudy.load(tmp_path / "study")).done:
        request = through_a_file(study.ask())
        results = request.assign(value=portfolio.model(request)).sample(frac=1, random_state=0)
        for part in (results[:40], results[40:]):
            study.save(tmp_path / "study")
            study = RiskStudy.load(tmp_path / "study").tell(through_a_file(part))
            study.estimate()
        study.save(tmp_path / "study")
    assert study.estimate().value == pytest.approx(expected.value, rel=1e-10)


def test_failed_runs_are_named_and_offered_again(portfolio):
    study = portfolio.study()
    request = study.ask()
    values = portfolio.model(request)
    broken = values.drop(3).mask(lambda v: v.index == 5).mask(lambda v: v.index == 9, np.inf)
    with pytest.warns(
        UserWarning, match="no value yet for runs 3, 5, 9: the results are missing or NaN"
    ):
        study.tell(broken)
    assert_frame_equal(study.ask(), request.loc[[3, 5, 9]])
    study.tell(
        pl.DataFrame({"run": [3, 5, 9], "value": [*values[[3, 5]], None], "n_inner": [3, 3, 0]})
    )
    assert study.history_["runs"].tolist() == [len(request) - 1]


def test_results_told_again_are_ignored(portfolio):
    study, first = after_one_round(portfolio)
    request, before = study.ask(), study.estimate()
    with pytest.warns(UserWarning, match="same value was already given|no value yet") as caught:
        study.tell(first)
    assert "same value was already given" in str(caught[0].message)
    assert study.estimate() == before
    assert_frame_equal(study.ask(), request)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (
            lambda r, first: pd.concat([r["value"], first + 1e-6]),
            "second, different value .* runs 1, 2",
        ),
        (lambda r, _: pd.concat([r, r[:1].assign(value=0.0)]), "second, different value"),
        (lambda r, _: r.set_axis(r.index + 1), "unknown run"),
        (lambda r, _: r.reset_index(drop=True), "unknown run 0.*the index was taken"),
        (lambda r, _: r["value"].to_numpy(), r"pd.Series\(values, index=request.index\)"),
        (lambda r, _: r.drop(columns="value"), "column named 'value'"),
        (lambda r, _: r.rename(columns={"value": "VALUE"}), "case-sensitive"),
        (lambda r, _: r.rename(columns={"value": "seed;value"}), "sep=';'"),
        (lambda r, _: r.rename(columns={"value": "seed\tvalue"}), r"sep='\\t'"),
        (lambda r, _: r.assign(value="0,53"), "not numeric.*decimal comma"),
        (lambda r, _: r.assign(std_error=-1.0), "negative std_error"),
        (lambda r, _: r.assign(n_inner=2.5), "whole number"),
        (lambda r, _: r.assign(seed=1), "another study"),
        (lambda r, _: -r["value"], "opposite sign"),
        (lambda r, _: r["value"] / 1_000, "0.001 times as large"),
        (lambda r, _: r["value"] * 1_000, "times as large"),
        (lambda r, _: 0 * r["value"], "all zero"),
        (lambda r, _: r[:0], "no rows"),
    ],
)
def test_bad_results_change_nothing(portfolio, corrupt, message, tmp_path):
    study, first = after_one_round(portfolio)
    request = study.ask()
    study.save(tmp_path / "before")
    with pytest.raises(ValueError, match=message):
        study.tell(corrupt(request.assign(value=portfolio.model(request)), first))
    study.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()


def test_results_far_from_their_predictions_widen_the_interval(portfolio):
    study, _ = after_one_round(portfolio)
    study.tell(portfolio.model(study.ask()) + 2, check=False)
    last = study.history_.iloc[-1]
    assert last["bias"] > 5
    assert last["widening"] >= last["bias"] * 0.95
    assert study.estimate().sources["proxy"] == last["std_error"]


def test_a_model_that_ignores_the_seeds_is_detected(portfolio):
    study = portfolio.study()
    with pytest.warns(UserWarning, match="ignores the seeds"):
        study.tell(portfolio.model(study.ask().assign(seed=0)))
    assert "all rows may share" in study.estimate().omits


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 50}, "budget=50 is too small"),
        ({"budget": 1e4}, "Write 10_000"),
        ({"measure": ValueAtRisk(0.9999)}, "holds less than one scenario"),
        ({"measure": 0.995}, "measure must be"),
        ({"max_scenarios": 5}, "max_scenarios"),
        ({"estimator": LSMCRegressor()}, "sample_y"),
        ({"scenario_weight": [1, 2]}, "scenario_weight has 2 entries"),
        *(
            ({"scenarios": pd.DataFrame({name: np.zeros(100)})}, f"cannot be named '{name}'")
            for name in ("run", "n_inner", "seed", "value")
        ),
    ],
)
def test_bad_settings_are_refused(portfolio, options, message):
    with pytest.raises(ValueError, match=message):
        portfolio.study(**options)


def test_the_display_shows_each_round(portfolio, scratch):
    study = portfolio.study()
    with pytest.raises(NotFittedError):
        study.estimate()
    study.run(portfolio.model)
    display = StudyDisplay.from_study(study)
    assert display.tail_share == pytest.approx(0.02, abs=0.001)
    assert sum(step.get_data().values.sum() for step in display.ax_[1].patches) == study.spent_


def test_a_correction_keeps_the_checks_of_the_rounds(portfolio):
    study, first = after_one_round(portfolio)
    study.tell(portfolio.model(study.ask()) + 2, check=False)
    widening = study.history_["widening"].iloc[-1]
    study.tell(first[:1] + 0.01, replace=True)
    assert study.history_["widening"].iloc[-1] == pytest.approx(widening, rel=0.05)
    with pytest.raises(ValueError, match="n_inner of 0"):
        study.tell(first[:1] * np.nan, replace=True)
