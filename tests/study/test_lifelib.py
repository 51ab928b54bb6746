"""A study of a model written elsewhere: lifelib's, through the gallery example's adapter."""

import importlib.util
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_lsmc import RiskStudy

EXAMPLE = Path(__file__).parents[2] / "examples" / "tasks" / "plot_6_lifelib.py"

pytestmark = pytest.mark.xdist_group("lifelib")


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


def assert_finds_the_exact_figure(estimate, example):
    exact = np.quantile(example.exact_value(example.scenarios), 0.995)
    capital = exact - example.exact_value(example.today).item()
    assert abs(estimate.value - exact) < 3 * estimate.sources["proxy"]
    assert estimate.sources["proxy"] < 0.03 * capital


def test_the_model_agrees_with_the_formula(example):
    assert abs(example.repeats.mean() - example.value_today) < 3 * example.repeats.sem()


def test_ask_and_tell(example):
    assert_finds_the_exact_figure(example.study.estimate(), example)


def test_run(example, monkeypatch):
    # `run` calls the model many times a round, and a call's fixed cost grows with the term.
    monkeypatch.setattr(example, "TERM", 1)
    monkeypatch.setattr(example, "policy", example.policy.assign(policy_term=1))
    study = RiskStudy(example.scenarios, example.measure, 6_000, n_rounds=2, random_state=0)
    assert_finds_the_exact_figure(study.run(example.value), example)
