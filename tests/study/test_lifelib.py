"""A study of a third-party model from lifelib, using the adapter in the gallery example."""

import importlib.util
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "tasks" / "plot_6_lifelib.py"

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("lifelib")]


@pytest.fixture(scope="module")
def example():
    """The example as a module, after it has run."""
    spec = importlib.util.spec_from_file_location(EXAMPLE.stem, EXAMPLE)
    module = importlib.util.module_from_spec(spec)
    plt.switch_backend("agg")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plt, "show", lambda: plt.close("all"))
        spec.loader.exec_module(module)
    yield module
    module.model.close()


def assert_finds_the_exact_capital(study, example):
    figure = np.quantile(example.exact_value(example.scenarios), 0.995)
    exact = figure - example.exact_value(example.today).item()
    for estimate, expected in [(study.estimate(), figure), (study.capital(), exact)]:
        assert abs(estimate.value - expected) < 3 * estimate.sources["proxy"]
        assert estimate.sources["proxy"] < 0.03 * exact


def test_the_capital_is_found_by_exchanging_files(example):
    assert_finds_the_exact_capital(example.study, example)


def test_the_budget_is_spent_in_runs_of_the_fixed_size(example):
    study = example.study
    assert (study.runs_["n_inner"] == example.N_PATHS).all()
    assert 0.95 * study.budget <= study.spent_ <= study.budget


def test_every_run_agrees_with_the_formula_for_its_id(example):
    runs = example.study.runs_
    exact = example.exact_value(example.table.set_index("scenario_id"))
    errors = runs["value"] - runs["scenario_id"].map(exact)
    assert errors.notna().all()
    by_purpose = errors.groupby(runs["purpose"]).agg(["mean", "sem"])
    assert by_purpose.index.tolist() == ["base", "fit", "validation"]
    assert (by_purpose["mean"].abs() < 3 * by_purpose["sem"]).all()
    assert np.mean(errors**2) == pytest.approx(np.mean(runs["std_error"] ** 2), rel=0.2)


def test_validation_values_unseen_scenarios(example):
    validated, runs = example.study.validation_.scenarios, example.study.runs_
    assert len(validated) == 16
    assert not validated.index.isin(runs.loc[runs["purpose"] == "fit", "scenario_id"]).any()
    exact = example.exact_value(example.table.set_index("scenario_id").loc[validated.index])
    assert ((validated["value"] - exact).abs() < 4 * validated["std_error"]).all()
    assert (validated["predicted"] - exact).abs().mean() < 0.05 * example.exact_capital


def test_run_without_the_shocks(example):
    assert_finds_the_exact_capital(example.plain, example)


def test_denoising_cuts_the_error_at_least_fivefold(example):
    assert example.capital.sources["proxy"] < example.noisy.sources["proxy"] / 5
    runs = example.study.runs_.query("purpose != 'validation'")
    exact = runs["scenario_id"].map(example.exact_value(example.table.set_index("scenario_id")))
    assert (runs["denoised"] - exact).std() < (runs["value"] - exact).std() / 5
