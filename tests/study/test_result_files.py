"""Results and scenarios as models and spreadsheets write them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_lsmc import DataWarning


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def answered(portfolio, study):
    request = study.ask()
    return request.assign(value=portfolio.model(request.rename(columns=str.strip)))


def renumbered(results):
    return results.sort_values("value").set_axis(results.index)


@pytest.mark.parametrize("spaces", ["", " "])
def test_sorted_and_renumbered_rows_are_refused(portfolio, unchanged, spaces):
    study = portfolio.small(scenarios=portfolio.scenarios.add_prefix(spaces))
    results = renumbered(answered(portfolio, study))
    with unchanged(study, f"For runs 1, 2.*factor '{spaces}equity'"):
        study.tell(results.drop(columns="seed"))
    with unchanged(study, "the seed in the results differs"):
        study.tell(results[["seed", "value"]])


def test_sorted_values_without_an_echo_get_a_warning(portfolio):
    study = portfolio.small()
    with pytest.warns(DataWarning, match="sorted order"):
        study.tell(renumbered(answered(portfolio, study))["value"])


def test_results_of_other_scenarios_are_refused_by_their_seeds(portfolio, unchanged):
    study, other = portfolio.small(), portfolio.small(scenarios=portfolio.scenarios[:1_000] * 1.01)
    study.ask()
    with unchanged(study, "another study"):
        study.tell(answered(portfolio, other)[["seed", "value"]])


@pytest.mark.parametrize(
    "save",
    [
        lambda r: r.round({"equity": 2, "Zins (10J)": 1}),
        lambda r: r.astype("float32"),
        lambda r: read(r.astype(float).to_csv(float_format="%.5E")),
        lambda r: read(r[:20].to_csv() + r[20:].to_csv()),
        lambda r: read(r.to_csv() + ",,,,,\n", index_col="run"),
        lambda r: read(r.to_csv().replace(",", ", "), index_col=0),
        lambda r: read(r.to_csv().replace("\n", ",\r\n")),
    ],
    ids=["rounded", "single", "exponents", "joined", "blank row", "spaces", "last separator"],
)
def test_harmless_changes_are_accepted(portfolio, save):
    study = portfolio.small()
    results = answered(portfolio, study)
    assert_allclose(study.tell(save(results)).runs_["value"], results["value"], rtol=1e-5)


def test_results_that_a_spreadsheet_saved_again_are_the_same(portfolio):
    study = portfolio.small()
    results = answered(portfolio, study)
    before = study.tell(results).runs_
    with pytest.warns(UserWarning, match="same value was already given"):
        study.tell(read(results.to_csv(float_format="%.10g")))
    assert_frame_equal(study.runs_, before)


@pytest.mark.parametrize(
    ("given", "expected"), [("N Inner", "n_inner"), ("Std Error", "std_error"), ("Seed", "seed")]
)
def test_a_misspelled_column_is_named(portfolio, given, expected):
    study = portfolio.small()
    results = answered(portfolio, study).assign(std_error=0.5)
    with pytest.warns(DataWarning, match=f"{given!r} to {expected!r}"):
        study.tell(results.rename(columns={expected: given}))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda table: "Fourth quarter\n" + table.to_csv(), "skiprows=1"),
        (lambda table: table.to_csv(sep=";"), "sep=';'"),
        (lambda table: table.to_csv(sep=";", decimal=","), "sep=';'"),
        (lambda table: table[:0].to_csv(), "no rows"),
    ],
)
def test_the_error_for_a_misread_file_says_how_to_read_it(portfolio, unchanged, save, message):
    study = portfolio.small()
    results = answered(portfolio, study)[["value"]].abs()
    with unchanged(study, message):
        study.tell(read(save(results)))
    with pytest.raises(ValueError, match=message):
        portfolio.small(scenarios=read(save(portfolio.scenarios[:200])))


def test_blank_cells_and_totals_are_not_taken_for_scenarios(portfolio):
    text = portfolio.scenarios[:1_000].round(6).to_csv(index=False, lineterminator="\n")
    expected = portfolio.small(scenarios=read(text)).ask()
    assert_frame_equal(portfolio.small(scenarios=read(text.replace("\n", ",\n"))).ask(), expected)
    with pytest.raises(ValueError, match="Row 1000 .* is empty.*dropna"):
        portfolio.small(scenarios=read(text + ",\n"))
    with pytest.warns(DataWarning, match="row of totals"):
        portfolio.small(scenarios=read(text + "{:.6f},{:.6f}\n".format(*read(text).sum())))


def test_whole_numbers_are_requested_as_such(portfolio):
    scenarios = portfolio.scenarios.assign(rating=np.arange(4_000) % 3)
    request = portfolio.small(scenarios=scenarios).ask()
    assert request.dtypes.map(lambda dtype: dtype.kind).tolist() == list("ffiii")


def test_tables_with_arrow_types_give_the_same_study(portfolio):
    def read(table, **options):
        return pd.read_csv(io.StringIO(table.to_csv(index=False)), **options)

    figures = []
    for options in ({}, {"dtype_backend": "pyarrow"}):
        scenarios = read(
            portfolio.scenarios[:1_000].rename(index="s{}".format).reset_index(), **options
        )
        study = portfolio.small(scenarios=scenarios, id_column="index", base=scenarios[:1])
        results = portfolio.paths(study.ask())
        with pytest.warns(UserWarning, match="no value yet for run 1"):
            study.tell(
                read(results.assign(value=results["value"].mask(results.index == 0)), **options)
            )
        study.tell(read(results[results["run"] == 1], **options).set_index("run"))
        request = study.ask()
        study.tell(read(request.assign(value=portfolio.model(request)).reset_index(), **options))
        figures.append(study.capital(scenarios=scenarios).value)
    assert figures[0] == pytest.approx(figures[1], rel=1e-6)


def test_one_fixed_file_of_paths_is_noticed(portfolio, rng):
    study = portfolio.study(20_000, n_inner=100)
    results = portfolio.paths(study.ask())
    results["value"] += rng.normal(size=101)[results["path"]]
    with pytest.warns(UserWarning, match="share one set of paths"):
        study.tell(results)
    antithetic = portfolio.paths(study.ask())
    pairs = rng.standard_t(3, size=(len(antithetic) // 2, 1)) * [1, -1]
    study.tell(antithetic.assign(value=antithetic["value"] + 5 * pairs.ravel()))
