"""Labelled inputs are paired by their labels, except those that mirror ``fit(X, y)``."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc import ExpectedShortfall, ValueAtRisk
from sklearn_lsmc.attribution import allocate_capital
from sklearn_lsmc.diagnostics import (
    goodness_of_fit,
    screen_data,
    validation_report,
)
from sklearn_lsmc.estimation import backtest
from sklearn_lsmc.reporting._evidence import gather
from sklearn_lsmc.reporting._request import Request

NUMBERS = np.random.default_rng(0).normal(size=(400, 2))
SHORTFALL = ExpectedShortfall(0.9)


def proxy(X):
    return X["a"]


def in_report(X, values, errors):
    rows = gather(Request(proxy, X, SHORTFALL, validation=(X, values, errors))).validation
    return rows.errors / rows.std_error


CALLS = {
    "validation": lambda X, v, e: validation_report(proxy, X, v, std_error=e).scenarios["z"],
    "goodness": lambda X, v, e: goodness_of_fit(proxy, X, X.b, validation=(X, v)),
    "backtest": lambda X, v, e: backtest(v + e, X.a + 2, ValueAtRisk(0.9)).rate,
    "shortfall": lambda X, v, e: backtest(v, X.a + X.b, SHORTFALL, var=v - 1).statistic,
    "parts": lambda X, v, e: allocate_capital({"a": X.a, "v": v, "b": NUMBERS[:, 1]}, SHORTFALL),
    "report": in_report,
}


@pytest.mark.parametrize("index", [None, [f"s{i}" for i in range(400)]], ids=["numbers", "ids"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_order_of_labelled_values_does_not_matter(call, index):
    X = pd.DataFrame(NUMBERS, index, ["a", "b"])
    values, errors = X.a + X.b / 2, 1 + X.b.abs()
    expected = call(X, values.to_numpy(), errors.to_numpy())
    assert_allclose(call(X, values.sort_values(), errors[::-1]), expected)
    stray = values.index[-1] * 2
    with pytest.raises(ValueError, match="different index labels"):
        call(X, *(e.rename({values.index[0]: stray})[::-1] for e in (values, errors)))


def test_fitting_data_is_paired_by_position_with_a_warning():
    X = pd.DataFrame(NUMBERS, columns=["a", "b"])
    with pytest.warns(UserWarning, match="paired by position"):
        assert screen_data(X, X.a.sample(frac=1, random_state=0)).empty
