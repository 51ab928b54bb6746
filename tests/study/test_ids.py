"""Scenarios that have ids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

TODAY = {"equity": 0.0, "Zins (10J)": 0.0}


@pytest.fixture
def scenarios(portfolio):
    ids = ["=1+1", "1e5", "NA", "a,b", *(f"{number:04}" for number in range(996))]
    return portfolio.scenarios[:1_000].assign(id=ids)


@pytest.mark.parametrize(
    "layout", [lambda s: s, lambda s: s.set_index("id"), lambda s: s.rename(columns={"id": "id "})]
)
def test_ids_stay_the_same_text_and_stay_with_their_factors(portfolio, scenarios, stored, layout):
    # Large weights make sure that the unusual ids are requested.
    weights = np.r_[np.full(4, 100.0), np.ones(996)]
    options = {"id_column": "id", "scenario_weight": weights}
    study = stored(portfolio.small(scenarios=layout(scenarios), **options))
    request = study.ask()
    assert {"=1+1", "1e5", "NA", "a,b"} <= set(request["id"])
    assert_array_equal(scenarios.set_index("id").loc[request["id"]], request[list(TODAY)])
    assert stored(study).runs_["id"].tolist() == request["id"].tolist()


def test_ids_do_not_change_the_figure(portfolio, scenarios):
    weights = pd.Series(np.linspace(1, 2, 1_000), scenarios["id"])
    named = portfolio.small(scenarios=scenarios, id_column="id", scenario_weight=weights[::-1])
    plain = portfolio.small(scenario_weight=weights.to_numpy())
    assert named.run(portfolio.model, n_parts=1) == plain.run(portfolio.model, n_parts=1)


def test_ids_that_lost_their_zeros_in_a_spreadsheet_are_accepted(portfolio, scenarios):
    study = portfolio.small(scenarios=scenarios, id_column="id", base=TODAY)
    request = study.ask()
    assert request["id"].iloc[-1] == "base"
    study.tell(request.assign(value=portfolio.model(request), id=request["id"].str.lstrip("0")))
    assert len(study.history_) == 1


def test_results_with_other_ids_or_without_runs_are_refused(portfolio, scenarios, unchanged):
    study = portfolio.small(scenarios=scenarios, id_column="id")
    request = study.ask()
    results = request[["id"]].assign(value=portfolio.model(request))
    shifted = results.assign(id=np.roll(results["id"], 5))
    for corrupted in (shifted, shifted.reset_index().set_index("id")):
        with unchanged(study, "column 'id' of results differs from the request"):
            study.tell(corrupted)
    with unchanged(study, "needs the request's column 'run'"):
        study.tell(results.set_index("id")["value"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"0007": "0008"}, {}, "duplicate id '0008'"),
        ({"0007": None}, {}, "no id in row 11"),
        ({}, {"id_column": "ID"}, "must name one column"),
        ({}, {"id_column": None}, "pass it as id_column"),
        ({}, {"base": TODAY | {"id": "0007"}}, "belongs to a scenario with other factors"),
    ],
)
def test_bad_ids_are_refused(portfolio, scenarios, change, options, message):
    with pytest.raises(ValueError, match=message):
        portfolio.small(
            scenarios=scenarios.replace({"id": change}), **{"id_column": "id"} | options
        )


def test_the_base_scenario_can_be_one_of_the_scenarios(portfolio, scenarios):
    last = portfolio.small(scenarios=scenarios, id_column="id", base="0007").ask().iloc[-1]
    assert (last["id"], last["equity"]) == ("0007", scenarios["equity"][11])
