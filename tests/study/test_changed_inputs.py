"""Inputs that arrive after a study was created, or that change behind its back."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import DataWarning, RiskStudy


def finished(portfolio, **options):
    study = portfolio.small(**options)
    study.run(portfolio.model, n_parts=1)
    return study


@pytest.mark.parametrize("setting", ["holding", "limit"])
def test_a_changed_function_is_refused_and_the_file_is_untouched(portfolio, setting, tmp_path):
    settings = {"holding": 3.0, "limit": 15.0}  # The limit binds only in the tail.
    functions = {
        "known": lambda X: settings["holding"] * X["equity"],
        "total": lambda lines: np.minimum(lines["value"], settings["limit"]) + lines["known"],
    }
    study, path = (
        finished(portfolio, base_value={"value": 10, "known": 0}, **functions),
        tmp_path / "s",
    )
    study.save(path)
    capital, saved = study.capital(), path.read_bytes()
    settings[setting] += 1
    for use in (
        study.capital,
        study.allocate,
        lambda: study.save(path),
        lambda: study.roll_forward(800, random_state=1),
    ):
        with pytest.raises(ValueError, match="has changed"):
            use()
    with pytest.raises(ValueError, match="different function"):
        RiskStudy.load(path, **functions)
    assert path.read_bytes() == saved
    settings[setting] -= 1
    assert RiskStudy.load(path, **functions).capital() == study.capital() == capital


def test_a_changed_stress_is_not_carried_into_the_next_quarter(portfolio):
    study, sizes = portfolio.small(), [1.0]
    study.cover(stresses={"up": lambda X: X + sizes[0]}).run(portfolio.model, n_parts=1)
    sizes[0] = 2.0
    with pytest.raises(ValueError, match="'up' has changed"):
        study.roll_forward(800, random_state=1)


def test_a_study_and_its_copy_are_one_fit(portfolio):
    study = finished(portfolio)
    difference = study.uncertain_values() - pickle.loads(pickle.dumps(study)).uncertain_values()
    assert_allclose(difference.std_error, 0, atol=1e-9)


def test_new_scenarios_are_screened_like_the_studys_own(portfolio):
    study, scenarios = finished(portfolio), portfolio.scenarios.copy()
    scenarios.loc[17, "equity"] = -999
    for question in (study.capital, study.estimate, study.uncertain_values):
        with pytest.warns(DataWarning, match="holds -999 in row 17"):
            question(scenarios=scenarios)


@pytest.mark.parametrize(("first", "second"), [(1e-3, 1), (1, 1e-3)])
def test_a_line_in_other_units_in_the_first_round_is_refused(portfolio, unchanged, first, second):
    def results(request, unit):  # The total is plausible in either unit.
        life = portfolio.model(request)
        return pd.DataFrame({"life": life, "motor": unit * (3 + request["Zins (10J)"])})

    study = portfolio.study(lines=["life", "motor"])
    study.tell(results(study.ask(), first))
    request = study.ask()
    with unchanged(study, "line 'motor' are about .* times as large"):
        study.tell(results(request, second))


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("prefix", [None, "s"])
def test_ids_are_never_paired_with_row_numbers(portfolio, is_shuffled, prefix):
    rng, table = np.random.default_rng(0), portfolio.scenarios[:1_000]
    ids = [f"{prefix}{k}" if prefix else k for k in rng.permutation(len(table))]
    table = (
        table.assign(id=ids).sample(frac=1, random_state=0) if is_shuffled else table.assign(id=ids)
    )
    column = 2 - np.tanh(table["equity"])
    by_id = column.set_axis(pd.Index(table["id"])).sort_values()
    for weights in (column, column.sort_index(), by_id):
        study = portfolio.small(scenarios=table, id_column="id", scenario_weight=weights)
        assert_allclose(study.scenario_weight / study.scenario_weight.sum(), column / column.sum())

    study = finished(portfolio, scenarios=table, id_column="id")
    values, expected = study.uncertain_values(), study.estimate(scenario_weight=column.to_numpy())
    for series in (column.reset_index(drop=True), by_id):
        assert_allclose((values - series).value, study.values_ - column.to_numpy())
        assert study.estimate(scenario_weight=series) == expected
    reordered = study.uncertain_values(table.sort_values("equity").reset_index(drop=True))
    assert_allclose((values - reordered).value, 0, atol=1e-9)
