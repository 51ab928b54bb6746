"""Reading a proxy or a study on more scenarios than are valued at once."""

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import sklearn_lsmc as lsmc
from sklearn_lsmc._uncertainty.sampling import scenario_error
from sklearn_lsmc.estimation import posterior_risk

VAR = lsmc.ValueAtRisk(0.99)
pytestmark = pytest.mark.xdist_group("many scenarios")


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    path = tmp_path_factory.mktemp("many") / "X.npy"
    np.save(path, np.random.default_rng(1).normal(size=(300_000, 1)).astype(np.float32))
    return np.load(path, mmap_mode="r")


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    options = {"n_rounds": 2, "max_scenarios": 300, "base_value": 0.0, "random_state": 0}
    study = lsmc.RiskStudy(2 * rng.normal(size=(3_000, 1)), VAR, 20_000, **options)
    while not study.done:
        request = study.ask()
        noise = 0.1 * rng.normal(size=len(request)) / np.sqrt(request["n_inner"])
        study.tell(request["x0"] + noise)
    return study


def test_a_mapped_file_gives_the_figure_of_all_its_rows(study, many, capsys):
    estimate = study.capital(scenarios=many, verbose=True)
    assert "Scenarios" in capsys.readouterr().err
    assert estimate.value == pytest.approx(
        np.quantile(many, 0.99), abs=3 * estimate.sources["proxy"]
    )
    exact = np.sqrt(0.99 * 0.01 / len(many)) / norm.pdf(norm.ppf(0.99))
    assert estimate.sources["scenarios"] == pytest.approx(exact, rel=0.2)


def test_workers_give_the_same_numbers(study, many):
    with joblib.parallel_config("threading"):
        assert study.estimate(scenarios=many, n_jobs=2) == study.estimate(scenarios=many)
        tables = (study.distribution([0.5], scenarios=many, n_jobs=n) for n in (None, 2))
        assert_frame_equal(*tables)
        spread, alone = (
            posterior_risk(study.proxy_, many, VAR, random_state=0, n_jobs=n) for n in (2, 1)
        )
    assert spread == alone


def test_worker_processes_read_the_columns_of_a_mapped_file_in_order(rng, tmp_path):
    names, sizes = ["equity", "rate"], np.array([1.0, 0.01])
    X = pd.DataFrame(1.5 * sizes * rng.normal(size=(3_000, 2)), columns=names)
    options = {"n_rounds": 1, "max_scenarios": 300, "estimator": lsmc.SplineLSMCRegressor()}
    study = lsmc.RiskStudy(X, VAR, 3_000, random_state=0, **options)
    study.run(lambda runs: runs["equity"] + 30 * runs["rate"] + 0.01 * rng.normal(size=len(runs)))
    scenarios = sizes * rng.normal(size=(140_000, 2))
    np.save(tmp_path / "rows.npy", scenarios)
    np.save(tmp_path / "columns.npy", scenarios.T.copy())
    rows, columns = (np.load(tmp_path / f"{e}.npy", mmap_mode="r") for e in ("rows", "columns"))
    for mapped in (rows, columns.T, rows[::-1], pd.DataFrame(rows, columns=names, copy=False)):
        estimate = study.estimate(scenarios=mapped, n_jobs=2)
        assert estimate.value == pytest.approx(np.quantile(scenarios @ [1, 30], 0.99), abs=0.02)
        assert estimate == study.estimate(scenarios=mapped)


def test_a_missing_cell_is_found_in_the_whole_file(study, many):
    scenarios = np.array(many)
    scenarios[200_001] = np.nan
    with pytest.raises(ValueError, match="scenarios contains NaN, first at row 200001 "):
        posterior_risk(study.proxy_, scenarios, VAR)


def test_batches_that_share_a_seed_count_once(study, many):
    es = lsmc.ExpectedShortfall(0.99)
    once = study.estimate(es, scenarios=many[:30_001])
    with pytest.warns(lsmc.DataWarning, match="each occurs about 8 times"):
        copied = study.estimate(es, scenarios=np.tile(many[:30_001], (8, 1)))
    assert copied.sources["scenarios"] == pytest.approx(once.sources["scenarios"], rel=0.02)


@pytest.mark.parametrize("digits", [0, 1, 3])
def test_rounded_scenarios_are_not_taken_for_copies(study, many, digits):
    rounded = many[:50_000].round(digits)
    for scenarios in (rounded, np.sort(rounded, axis=0)):
        assert study.estimate(scenarios=scenarios).value == pytest.approx(
            np.quantile(rounded, 0.99), abs=0.05
        )


def test_one_huge_value_does_not_make_the_others_look_like_copies(rng):
    values = rng.normal(size=5_000)
    values[values.argmax()] = 1e30
    exact = np.sqrt(0.99 * 0.01 / len(values)) / norm.pdf(norm.ppf(0.99))
    assert scenario_error(VAR, values) == pytest.approx(exact, rel=0.5)


def test_an_estimate_says_how_many_scenarios_would_be_enough(rng, many):
    X = 1.5 * rng.normal(size=(2_000, 1))
    proxy = lsmc.SplineLSMCRegressor().fit(X, X[:, 0] + 0.3 * rng.normal(size=2_000))
    few = posterior_risk(proxy, many[:2_000], VAR, random_state=0)
    assert f"{few.enough_scenarios:,} would be enough" in repr(few)
    enough = posterior_risk(proxy, many[: few.enough_scenarios], VAR, random_state=0)
    assert 0.6 < enough.sources["scenarios"] / enough.sources["proxy"] < 1.6
    assert posterior_risk(proxy, many, VAR, random_state=0).enough_scenarios is None
    exact = posterior_risk(proxy.fit(X, X[:, 0]), many[:2_000], VAR, random_state=0)
    assert 1e6 < exact.enough_scenarios < 1e7
