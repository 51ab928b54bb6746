"""Check formulas with an evaluator that shares no arithmetic with the package.

A new kind of node needs one function here, registered for its class. The function takes the node
and one scenario, and returns the node's vector.
"""

import runpy
from functools import singledispatch
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit, softmax
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler
from sklearn.svm import SVR

import sklearn_lsmc as lsmc
from sklearn_lsmc import _formula as formula

apply = runpy.run_path(str(Path(__file__).parent / "persistence" / "store.py"))["apply"]


@singledispatch
def compute(node, x):
    raise NotImplementedError(f"Register a function for {type(node).__name__}.")


def value(node, x):
    result = np.atleast_1d(compute(node, x))
    assert result.shape == (node.size,)
    return result


@compute.register
def factors(node: formula.Factors, x):
    return x


def polynomial(degree, u, a, b):
    """Evaluate the recurrence b[k + 1] P[k + 1] = (u - a[k]) P[k] - b[k] P[k - 1]."""
    previous, current = 0.0, 1.0
    for k in range(degree):
        if b[k + 1] == 0:
            return 0.0
        previous, current = current, ((u - a[k]) * current - b[k] * previous) / b[k + 1]
    return current


@compute.register
def terms(node: formula.Terms, x):
    u = value(node.source, x) - node.origin
    if node.rotation is not None:
        u = node.rotation @ u
    return [np.prod(list(map(polynomial, term, u, node.a.T, node.b.T))) for term in node.powers]


@compute.register
def linear(node: formula.Linear, x):
    return node.bias + node.weights @ (value(node.source, x) - node.origin)


@compute.register
def take(node: formula.Take, x):
    return value(node.source, x)[node.positions]


@compute.register
def join(node: formula.Join, x):
    return np.concatenate([value(part, x) for part in node.parts])


@compute.register
def clip(node: formula.Clip, x):
    return np.clip(value(node.source, x), node.lower, node.upper)


@compute.register
def mapped(node: formula.Map, x):
    a = value(node.source, x)
    length = np.hypot(a, 1)
    results = {"abs": np.abs(a), "ramp": (a + length) / 2, "step": a / length}
    results |= {"normal": norm.cdf(a), "bell": norm.pdf(a)}
    return (results | {"softplus": -log_expit(-a), "logistic": expit(a)})[node.function]


@compute.register
def product(node: formula.Product, x):
    return value(node.left, x) * value(node.right, x)


@compute.register
def fence(node: formula.Fence, x):
    others = value(node.others, x)
    width = np.ptp(others)
    return np.clip(value(node.source, x), others.min() - width, others.max() + width)


@compute.register
def mixture(node: formula.Mixture, x):
    return softmax(value(node.logits, x)) @ value(node.values, x)


@compute.register
def pick(node: formula.Pick, x):
    return value(node.values, x)[np.argmax(value(node.scores, x))]


@compute.register
def blend(node: formula.Blend, x):
    assert len(node.names) == len(node.members)
    return node.weights @ [value(member, x).item() for member in node.members]


def assert_formula_agrees(model, X, name=""):
    root = formula.formula_of(model, formula.Factors(X.shape[1]))
    expected = apply(model, X).reshape(len(X), -1)
    computed = [value(root, x) for x in np.asarray(X)]
    assert_allclose(computed, expected, rtol=1e-9, atol=1e-10, err_msg=name)


def test_every_kind_of_node_has_a_function():
    classes = [item for item in vars(formula).values() if isinstance(item, type)]
    kinds = {cls for cls in classes if issubclass(cls, formula.Node)}
    assert kinds - {formula.Node} <= set(compute.registry)


# Scenarios five times as far out leave the fitted range, where clipping matters.
@pytest.mark.parametrize("stretch", [1, 5])
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_every_estimator_equals_its_formula(fitted_models, stretch):
    models, X = fitted_models
    for name, model in models.items():
        assert_formula_agrees(model, X.mean() + stretch * (X - X.mean()), name)


@pytest.fixture
def sample(rng):
    """Correlated factors, of which the last has only two values."""
    z = rng.normal(size=(300, 2))
    X = np.column_stack([5 + z[:, 0], z.sum(axis=1), rng.integers(2, size=300)])
    return X, np.abs(z[:, 0]) + X[:, 1] * X[:, 2] + 0.3 * rng.normal(size=300)


@pytest.mark.parametrize(
    "model",
    [
        lsmc.LSMCRegressor(0),
        lsmc.LSMCRegressor(4, family="laguerre"),
        lsmc.FeatureClusteredRegressor(6, degree=2, random_state=0),
        lsmc.ResponseClusteredRegressor(degree=3, gate_degree=1, clip=False),
        lsmc.ResponseClusteredRegressor(1),
        lsmc.ResponseClusteredRegressor(2, classifier=LogisticRegression()),
        make_pipeline(StandardScaler(with_mean=False), Ridge()),
        make_pipeline(StandardScaler(with_std=False), Ridge(fit_intercept=False)),
        lsmc.OrthonormalBasisTransformer(3, whiten=True),
        make_pipeline(lsmc.OrthonormalBasisTransformer(1), lsmc.LSMCRegressor(2)),
        GridSearchCV(lsmc.LSMCRegressor(), {"degree": [1, 2]}, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_other_settings_equal_their_formulas(model, sample):
    X, y = sample
    assert_formula_agrees(model.fit(X, y), X[:20] + 0.1)


@pytest.mark.parametrize(
    ("model", "unsupported"),
    [
        (make_pipeline(PowerTransformer(), lsmc.LSMCRegressor()), "PowerTransformer"),
        (lsmc.ResponseClusteredRegressor(local_estimator=SVR()), "SVR"),
        (lsmc.ResponseClusteredRegressor(classifier=GaussianNB()), "GaussianNB"),
    ],
)
def test_the_error_names_the_unsupported_estimator(model, unsupported, sample):
    with pytest.raises(
        formula.NoFormulaError, match=f"{unsupported}.*cannot be written as a formula"
    ):
        formula.formula_of(model.fit(*sample), formula.Factors(3))
