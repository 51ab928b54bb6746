"""Results with one row per path."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_lsmc import DataWarning


@pytest.fixture
def study(portfolio):
    return portfolio.small(n_inner=8)


@pytest.fixture
def paths(portfolio, study):
    return portfolio.paths(study.ask())


def assert_has_means(study, paths):
    expected = paths.groupby("run")["value"].agg(["mean", "sem", "size"])
    assert_allclose(study.runs_.loc[expected.index, ["value", "std_error", "n_inner"]], expected)


def is_path(paths, run, path):
    return (paths["run"] == run) & (paths["path"] == path)


@pytest.mark.parametrize(
    "layout",
    [
        lambda paths: paths.sample(frac=1, random_state=0),
        lambda paths: paths.set_index(["run", "path"])["value"],
        lambda paths: paths.set_index("path"),
        lambda paths: paths.assign(path=paths["path"] - 1, n_inner=8),
        lambda paths: paths.assign(path=3 * np.arange(len(paths)), n_inner=1),
    ],
)
def test_each_run_gets_the_mean_and_error_of_its_paths(study, paths, layout):
    study.tell(layout(paths))
    assert_has_means(study, paths)
    assert (study.spent_, len(study.history_)) == (len(paths), 1)


def test_run_takes_paths_as_it_takes_their_means(portfolio, tmp_path):
    def means(request):
        return portfolio.paths(request).groupby("run")["value"].agg(value="mean", std_error="sem")

    options = {"n_inner": 8, "scenario_weight": np.linspace(1, 2, 1_000), "base": 0}
    by_path = portfolio.small(**options).run(
        portfolio.paths, checkpoint=tmp_path / "study", n_parts=2
    )
    by_run = portfolio.small(**options).run(means, n_parts=2)
    assert_allclose(by_path.interval, by_run.interval, rtol=1e-6)
    assert portfolio.small(**options).run(portfolio.paths, checkpoint=tmp_path / "study") == by_path


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda paths, row: paths[~row], "no row for path 5"),
        (lambda paths, row: paths.assign(value=paths["value"].mask(row)), "value for path 5"),
        (lambda paths, row: paths.assign(value=paths["value"].mask(row, np.inf)), "for path 5"),
    ],
)
def test_a_run_waits_for_a_missing_path(study, paths, stored, corrupt, message):
    row = is_path(paths, 3, 5)
    with pytest.warns(UserWarning, match=f"Run 3 has 7 of its 8 paths.*{message}"):
        study.tell(corrupt(paths, row))
    study = stored(study)
    assert study.ask().index.tolist() == [3]
    assert_has_means(study.tell(paths[row]), paths)


def test_a_run_that_is_valued_again_needs_none_of_its_earlier_paths(study, paths):
    with pytest.warns(UserWarning, match="Run 3 has 7"):
        study.tell(paths[~is_path(paths, 3, 5)])
    again = paths[paths["run"] == 3].assign(value=np.linspace(9, 11, 8))
    assert_has_means(study.tell(again), again)


def test_correcting_one_waiting_path_keeps_the_others(study, paths):
    with pytest.warns(UserWarning, match="Run 1 has 6"):
        study.tell(paths[paths["path"] <= 6])
    paths.loc[paths["path"] == 6, "value"] += 0.5
    assert_has_means(study.tell(paths[paths["path"] >= 6], replace=True), paths)


def test_a_repeated_path_counts_once(study, paths):
    with pytest.warns(UserWarning, match="repeated.*path 5 of run 3"):
        study.tell(pd.concat([paths, paths[is_path(paths, 3, 5)]]))
    assert_has_means(study, paths)


def test_paths_told_again_are_ignored(study, paths):
    before = study.tell(paths).runs_
    with pytest.warns(UserWarning, match="same value was already given"):
        study.tell(paths.round(9))
    with pytest.warns(UserWarning, match="only some of the paths of run 1,"):
        study.tell(paths[:3])
    assert_frame_equal(study.runs_, before)


def test_a_model_that_counts_only_its_surviving_paths_is_noticed(study, paths):
    paths = paths[~is_path(paths, 3, 8)]
    with pytest.warns(DataWarning, match="missing: run 3 has 7 of 8"):
        study.tell(paths.assign(n_inner=paths.groupby("run")["path"].transform("size")))
    assert_has_means(study, paths)


def test_a_gap_among_more_paths_than_were_asked_for_is_noticed(portfolio, study):
    paths = portfolio.paths(study.ask().assign(n_inner=10))
    with pytest.warns(DataWarning) as caught:
        study.tell(paths[~is_path(paths, 3, 5)])
    messages = " ".join(str(each.message) for each in caught)
    assert "run 3 has 9 of 10" in messages
    assert "more paths than were asked for" in messages


def test_a_marker_is_not_hidden_by_the_mean(study, paths):
    paths.loc[is_path(paths, 3, 5), "value"] = -99
    with pytest.warns(DataWarning, match="-99, such as path 5 of run 3"):
        study.tell(paths)


def test_a_run_with_a_failed_path_can_be_withdrawn(study, paths, unchanged):
    with pytest.warns(UserWarning, match="Run 3 has 7"):
        study.tell(paths[~is_path(paths, 3, 5)])
    study.tell(pd.DataFrame({"run": [3], "value": np.nan, "n_inner": 0}))
    assert (len(study.history_), study.spent_) == (1, len(paths) - 8)
    with unchanged(study, "run 3, which was withdrawn"):
        study.tell(paths[paths["run"] == 3])
    assert_has_means(study.tell(paths[paths["run"] == 3].assign(n_inner=8), replace=True), paths)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda paths: paths.drop(columns="path"), "column named 'path'"),
        (lambda paths: paths.assign(path=paths["path"].clip(2)), "path 2 of run 1 has"),
        (lambda paths: paths.assign(path=paths["path"] / 2), "not a whole number"),
        (lambda paths: paths.assign(n_inner=paths["path"]), "differ in their n_inner"),
    ],
)
def test_bad_paths_change_nothing(study, paths, unchanged, corrupt, message):
    with unchanged(study, message):
        study.tell(corrupt(paths))


def test_a_failed_path_is_given_up_only_by_stating_fewer_paths(study, paths):
    row = is_path(paths, 3, 5)
    with pytest.warns(UserWarning, match="Run 3 has 7"):
        study.tell(paths.assign(value=paths["value"].mask(row)))
    with pytest.warns(DataWarning, match="run 3 has 7 of 8"):
        study.tell(paths[~row].query("run == 3").assign(n_inner=7))
    assert_has_means(study, paths[~row])


def test_a_floor_is_not_taken_for_a_marker(study, paths):
    paths["value"] = (paths["value"] + 89).clip(99)
    assert_has_means(study.tell(paths), paths)


def test_a_floor_in_added_values_is_not_taken_for_a_marker(portfolio):
    X = portfolio.scenarios[:500]
    portfolio.small().add(X, (portfolio.exact(X) + 89).clip(99), n_inner=10)
