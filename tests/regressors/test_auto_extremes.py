"""AutoLSMCRegressor far from its data, its nested parameters, and its fast paths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import AdaptiveLSMCRegressor, AutoLSMCRegressor, LSMCRegressor
from sklearn_lsmc._solvers import multinomial
from sklearn_lsmc._solvers.forward import ForwardSelection
from sklearn_lsmc.basis._families import Marginals
from sklearn_lsmc.persistence import load_proxy, polynomial_terms, save_proxy
from sklearn_lsmc.regressors import ResponseClusteredRegressor
from sklearn_lsmc.regressors._corridor import LEVEL, TREND, choose_corridor, pinned_ends
from sklearn_lsmc.regressors._selection_design import SelectionDesign

# One worker runs these tests, so that their slow fixtures are fitted once.
pytestmark = pytest.mark.xdist_group("auto")


def spots(n_rows, seed, spread=0.2):
    X = np.exp(spread * np.random.default_rng(seed).normal(size=(n_rows, 3)))
    return pd.DataFrame(X, columns=list("abc"))


def digitals(X, rng):
    return (X.to_numpy() * np.exp(0.04 * rng.normal(size=X.shape)) > 1.2) @ [6.0, 9, 4]


def wavy_bowl(X, rng):
    return 20 * X.a**2 + 10 * X.b + np.sin(8 * X.c) + 0.3 * rng.normal(size=len(X))


@pytest.fixture(scope="module")
def fitted():
    X, rng = spots(1_500, 0), np.random.default_rng(1)
    return {f: AutoLSMCRegressor(random_state=0).fit(X, f(X, rng)) for f in (digitals, wavy_bowl)}


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_bounded_portfolio_stays_bounded(fitted):
    far = spots(5_000, 2, spread=0.5)
    members = [m for m in fitted[digitals].estimators_.values() if m is not None]
    assert max(np.abs(member.predict(far)).max() for member in members) > 1_000
    values = fitted[digitals].predict(far)
    assert -1e-9 <= values.min() <= values.max() <= 19 + 1e-9


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_only_the_trend_is_extrapolated(fitted):
    far = pd.DataFrame({"a": [4.0, 1.0], "b": [1.0, 1.0], "c": [1.0, 3.5]})
    assert_allclose(fitted[wavy_bowl].predict(far), [330, 30], atol=40)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_true_power_is_extrapolated(degree, rng):
    X = rng.normal(size=(2_000, 2))
    proxy = AutoLSMCRegressor(random_state=0).fit(X, X[:, 0] ** degree + rng.normal(0, 0.05, 2_000))
    assert_allclose(proxy.predict([[7.0, 0.0]]), 7**degree, rtol=0.1)


def test_a_floor_alone_brings_no_cap(rng):
    X = rng.normal(size=(1_000, 1))
    pinned = pinned_ends(X, np.maximum(X[:, 0], 0))
    errors = np.tile(rng.normal(0, 0.1, 1_000), (3, 1))
    errors[:LEVEL, :50] -= 1
    assert choose_corridor(errors, np.ones(1_000), pinned) == TREND
    errors[:LEVEL, 50:60] += 1
    assert choose_corridor(errors, np.ones(1_000), pinned) == LEVEL


def from_table(table, X):
    total = 0.0
    for _, member in table.groupby("model"):
        parts = {}
        for (part, _), rows in member.groupby(["part", "cluster"]):
            terms = (X.to_numpy()[:, None] ** rows[X.columns].to_numpy()).prod(axis=2)
            parts.setdefault(part, []).append(terms @ rows.coefficient.to_numpy())
        if "gate" in parts:
            local = np.clip(parts["local"], parts["lower"], parts["upper"])
            parts["polynomial"] = [(softmax(parts["gate"], axis=0) * local).sum(axis=0)]
        total += parts["weight"][0] * parts["polynomial"][0]
    return total


@pytest.mark.parametrize("portfolio", [digitals, wavy_bowl])
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_tables_files_and_pickles_keep_the_corridors(portfolio, fitted, tmp_path):
    proxy, far = fitted[portfolio], spots(300, 2, spread=0.5)
    values = proxy.predict(far)
    table = polynomial_terms(proxy, center=[1, 1, 1])
    assert_allclose(from_table(table, far - 1), values, atol=1e-6)
    save_proxy(proxy, tmp_path / "proxy.json")
    assert_array_equal(load_proxy(tmp_path / "proxy.json").predict(far), values)
    assert_array_equal(pickle.loads(pickle.dumps(proxy)).predict(far), values)


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_state_without_corridors_is_the_plain_blend(fitted):
    proxy, far = pickle.loads(pickle.dumps(fitted[digitals])), spots(300, 2, spread=0.5)
    proxy.set_state({k: v for k, v in proxy.get_state().items() if k != "corridors"})
    members = zip(proxy.weights_, proxy.estimators_.values(), strict=True)
    assert_allclose(proxy.predict(far), sum(w * m.predict(far) for w, m in members if w > 0))


@pytest.mark.parametrize("container", [list, dict])
def test_named_candidates_have_nested_parameters(container, rng):
    given = container([("p", LSMCRegressor())])
    proxy = AutoLSMCRegressor(estimators=given, random_state=0).set_params(p__degree=4)
    assert clone(proxy).get_params()["p__degree"] == 4
    assert "p" not in proxy.get_params(deep=False)

    X = rng.normal(size=(200, 1))
    search = GridSearchCV(proxy, {"p__degree": [1, 3]}, cv=2).fit(X, X[:, 0] ** 3)
    assert search.best_estimator_.estimators_["p"].degree == 3

    proxy.set_params(p=AdaptiveLSMCRegressor(), p__max_terms=7)
    assert dict(proxy.estimators)["p"].max_terms == 7
    assert isinstance(dict(given)["p"], LSMCRegressor)
    proxy.set_params(q__degree=1, estimators=container([("q", LSMCRegressor())]))
    assert proxy.get_params()["q__degree"] == 1
    with pytest.raises(ValueError, match="Invalid parameter 'p'"):
        proxy.set_params(p__degree=1)


def test_a_first_ridge_leaves_a_well_determined_gate_as_it_was(rng, monkeypatch):
    X = rng.uniform(-1, 1, (8_000, 4))
    y = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=8_000)
    model = ResponseClusteredRegressor(6, gate_degree=3)
    values = model.fit(X, y).predict(X)
    monkeypatch.setattr(multinomial, "_FIRST_RIDGE", 0.0)
    assert_allclose(model.fit(X, y).predict(X), values, atol=0.01)


@pytest.mark.parametrize(
    ("noise", "gap", "scale", "stays_single"),
    [(1, 1, 1, True), (1e-5, 1, 1, False), (1, 1e-4, 1, False), (1, 1, 1e30, False)],
)
def test_single_precision_selects_as_double_does(noise, gap, scale, stays_single, rng):
    X = rng.uniform(-1, 1, (3_000, 6))
    X[:, 5] = X[:, 4] + gap * X[:, 5]
    y = scale * (np.exp(X[:, 0] + X[:, 1]) + X[:, 4] + noise * rng.normal(size=3_000))
    designs = [SelectionDesign(Marginals.of(X, None, 8), X, y, None, s) for s in (True, False)]
    single, double = (ForwardSelection(design, 60, 8).run(2.0) for design in designs)
    assert [step.term for step in single] == [step.term for step in double]
    assert designs[0].single == stays_single
