"""The fingerprint identifies the fitted function, and nothing else."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from sklearn_lsmc import LSMCRegressor
from sklearn_lsmc.persistence import export_source, fingerprint, load_proxy, save_proxy

STORED = Path(__file__).parent / "stored" / "format_2"


def test_it_survives_saving_and_pickling(fitted_models, tmp_path):
    for name, model in fitted_models[0].items():
        if hasattr(model, "predict"):
            expected = fingerprint(model)
            assert re.fullmatch("[0-9a-f]{12}", expected)
            save_proxy(model, tmp_path / "proxy.json")
            assert fingerprint(load_proxy(tmp_path / "proxy.json")) == expected, name
            assert fingerprint(pickle.loads(pickle.dumps(model))) == expected, name


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("auto", "ed3769160dfd"),
        ("bayesian", "047cdea1743d"),
        ("feature_clustered", "96f65f0db1f6"),
        ("logistic_gate", "0fcffb99e271"),
        ("lsmc", "af3c340736b4"),
        ("neural", "9e33a73c6955"),
        ("scikit_learn", "46ea8fec6d39"),
        ("spline", "c62a1eb1d99d"),
    ],
)
def test_a_stored_proxy_keeps_its_fingerprint_on_every_machine_and_release(name, expected):
    assert fingerprint(load_proxy(STORED / f"{name}.json")) == expected


def test_settings_and_wrappers_that_leave_the_function_alone_do_not_change_it(fitted_models):
    model = fitted_models[0]["auto"]
    assert fingerprint(copy.deepcopy(model).set_params(n_jobs=2)) == fingerprint(model)
    assert fingerprint(make_pipeline(model)) == fingerprint(model)


def test_the_last_bit_of_any_coefficient_or_another_name_changes_it(rng):
    X, y = pd.DataFrame(rng.normal(size=(50, 2)), columns=["a", "b"]), rng.normal(size=50)
    model = LSMCRegressor(2).fit(X, y)
    found = [fingerprint(model)]
    for k, coefficient in enumerate(model.coef_):
        changed = copy.deepcopy(model)
        changed.coef_[k] = np.nextafter(coefficient, np.inf)
        found.append(fingerprint(changed))
    for names in (["a", "c"], ["b", "a"], ["ab", ""]):
        found.append(fingerprint(LSMCRegressor(2).fit(X.set_axis(names, axis=1), y)))
    assert len(set(found)) == len(found)


def test_it_refuses_what_export_refuses():
    X, y = [[0], [1]], [1, 3]
    for proxy in (SVR().fit(X, y), StandardScaler().fit(X), LinearRegression(), np.sum):
        with pytest.raises((ValueError, NotFittedError)) as expected:
            export_source(proxy)
        with pytest.raises(expected.type, match=re.escape(str(expected.value))):
            fingerprint(proxy)


def test_swapping_the_names_of_outputs_changes_it(rng):
    X, y = rng.normal(size=(2, 50, 2))
    fits = [LSMCRegressor(1).fit(X, pd.DataFrame(y, columns=list(names))) for names in ("ab", "ba")]
    assert fingerprint(fits[0]) != fingerprint(fits[1])
    assert fingerprint(fits[0].outputs_["a"]) == fingerprint(LSMCRegressor(1).fit(X, y[:, 0]))
