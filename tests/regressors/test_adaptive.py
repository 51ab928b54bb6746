import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import AdaptiveLSMCRegressor as Adaptive
from sklearn_lsmc.basis._families import Marginals
from sklearn_lsmc.regressors._selection import ForwardSelection, SelectionDesign


def brute_force(X, y, weights, penalty, max_degree):
    """Refit every candidate at every step, on plain monomials."""
    n, root = weights.sum(), np.sqrt(weights)

    column = functools.cache(lambda term: (X**term).prod(axis=1) * root)

    def criterion(terms):
        design = np.column_stack([column(term) for term in terms])
        residuals = y * root - design @ np.linalg.lstsq(design, y * root)[0]
        return n * np.log(residuals @ residuals / n) + penalty * len(terms)

    grid = itertools.product(range(max_degree + 1), repeat=X.shape[1])
    terms = [term for term in grid if sum(term) <= max_degree]
    chosen, values = terms[:1], [criterion(terms[:1])]
    while True:
        candidates = [
            term
            for term in terms
            if term not in chosen
            and all(d in chosen for d in terms if d != term and (np.array(d) <= term).all())
        ]
        value, best = min((criterion([*chosen, term]), term) for term in candidates)
        if value >= values[-1]:
            return chosen, values
        chosen, values = [*chosen, best], [*values, value]


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("seed", range(2))
def test_picks_what_brute_force_picks(criterion, seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (500, 3)) + 0.5 * rng.uniform(size=(500, 1))
    y, weights = np.exp(X @ [1.2, -0.8, 0.6]) + 0.03 * rng.normal(size=500), rng.integers(1, 3, 500)
    proxy = Adaptive(criterion=criterion, max_degree=5, variance_model=False).fit(X, y, weights)
    penalty = 2 if criterion == "aic" else np.log(weights.sum())
    terms, values = brute_force(X, y, weights, penalty, 5)
    assert len(terms) > 20
    assert list(map(tuple, proxy.powers_)) == terms
    assert_allclose(proxy.history_["criterion"], values)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_recovers_a_sparse_polynomial(noise, rng):
    X = pd.DataFrame(rng.uniform(0, 2, (5_000, 8)), columns=list("abcdefgh"))
    truth = 1 + X.a**3 - 2 * X.b * X.e
    proxy = Adaptive(criterion="bic").fit(X, truth + noise * rng.normal(size=len(X)))
    expected = {"1", "P1(a)", "P2(a)", "P3(a)", "P1(b)", "P1(e)", "P1(b) P1(e)"}
    assert set(proxy.history_["term"]) == expected
    assert_allclose(proxy.predict(X), truth, atol=noise / 3 + 1e-9)


@pytest.mark.parametrize("shape", [lambda a, b: a**2, lambda a, b: a * b, lambda a, b: a**4])
def test_symmetric_values_are_not_missed(shape):
    X = np.array(list(itertools.product(np.linspace(-1, 1, 21), repeat=2)))
    assert_allclose(Adaptive().fit(X, shape(*X.T)).predict(X), shape(*X.T), atol=1e-9)


def test_stopping_rules(rng):
    X = rng.uniform(-1, 1, (2_000, 3))
    y = np.exp(X.sum(axis=1)) + 0.1 * rng.normal(size=len(X))
    full = Adaptive(variance_model=False).fit(X, y).history_
    drops = -full["residual_std"].pct_change().dropna()
    stopped = Adaptive(variance_model=False, tol=0.02).fit(X, y).history_
    assert (drops.iloc[: len(stopped) - 1] >= 0.02).all()
    assert list(stopped["term"]) == list(full["term"][: len(stopped)])
    assert drops.iloc[len(stopped) - 1] < 0.02
    assert len(Adaptive(max_terms=5).fit(X, y).coef_) == 5
    assert Adaptive(max_degree=2).fit(X, y).powers_.sum(axis=1).max() == 2


def test_variance_model_pays_where_noise_varies(rng):
    errors = {True: 0.0, False: 0.0}
    for _ in range(10):
        X = rng.uniform(-1, 1, (2_000, 3))
        truth = X.sum(axis=1)
        y = truth + 0.2 * np.exp(2 * X[:, 0]) * rng.normal(size=len(X))
        for flag in errors:
            proxy = Adaptive(variance_model=flag, criterion="bic").fit(X, y)
            errors[flag] += np.mean((proxy.predict(X) - truth) ** 2)
    assert errors[True] < 0.5 * errors[False]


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
