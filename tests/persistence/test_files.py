import json
import os
import pickle
import runpy
import stat
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer
from sklearn.svm import SVR

import sklearn_lsmc as lsmc
from sklearn_lsmc.persistence import _files, load_proxy, save_proxy

HERE = Path(__file__).parent
STORE = runpy.run_path(str(HERE / "store.py"))
apply = STORE["apply"]
X, Y = np.arange(8.0)[:, None], np.arange(8.0) ** 2


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "proxy.json"
    save_proxy(lsmc.LSMCRegressor().fit(X, Y), path)
    return path


def test_every_estimator_is_unchanged_by_saving_and_loading(fitted_models, tmp_path):
    models, points = fitted_models
    exported = {name for name in lsmc.__all__ if name.endswith(("Regressor", "Transformer"))}
    assert exported <= {type(model).__name__ for model in models.values()}
    for model in models.values():
        save_proxy(model, tmp_path / "first")
        loaded = load_proxy(tmp_path / "first")
        assert_array_equal(apply(loaded, points), apply(model, points))
        assert repr(loaded) == repr(model) or "ColumnTransformer" in repr(model)
        assert vars(loaded).keys() == vars(model).keys() - {"_seen", "_products"}
        assert list(loaded.feature_names_in_) == list(points.columns)
        save_proxy(loaded, tmp_path / "second")
        assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("folder", sorted(HERE.glob("stored/*")), ids=lambda folder: folder.name)
def test_what_earlier_releases_stored_still_opens(folder):
    expected = json.loads((folder / "expected").read_text())
    for name, results in expected["results"].items():
        pickled = [pickle.loads(path.read_bytes()) for path in folder.glob(f"{name}.pkl")]
        for model in (load_proxy(folder / f"{name}.json"), *pickled):
            assert_allclose(apply(model, pd.DataFrame(expected["X"])), results, rtol=1e-10)
            assert all(hasattr(model, parameter) for parameter in model.get_params(deep=False))
    policy, paths, dates = pickle.loads((folder / "policy.pickle").read_bytes())
    assert_array_equal(policy.predict(*paths), dates)


def test_a_search_saves_its_best_and_infinities_survive(path):
    twice = np.hstack([X, X])
    search = GridSearchCV(lsmc.LSMCRegressor(), {"degree": np.arange(3)}, cv=4).fit(twice, Y)
    save_proxy(search, path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert (load_proxy(path).degree, load_proxy(path).condition_number_) == (2, np.inf)


def test_the_error_names_the_unsupported_estimator(path):
    before = path.read_bytes()
    for model, name in [
        (SVR(), "SVR"),
        (make_pipeline(PowerTransformer(), lsmc.LSMCRegressor()), "PowerTransformer"),
        (lsmc.ResponseClusteredRegressor(local_estimator=SVR()), "local_estimator is a .*SVR"),
        (type("LSMCRegressor", (lsmc.LSMCRegressor,), {})(), "LSMCRegressor"),
    ]:
        with pytest.raises(ValueError, match=f"{name}.*joblib or skops"):
            save_proxy(model.fit(X, Y), path)
    with pytest.raises(NotFittedError):
        save_proxy(lsmc.LSMCRegressor(), path)
    assert path.read_bytes() == before


def test_a_parameter_that_only_a_refit_needs_is_dropped_with_a_warning(path):
    model = lsmc.LassoLSMCRegressor(cv=LeaveOneOut()).fit(X, Y)
    with pytest.warns(UserWarning, match="cv cannot be saved"):
        save_proxy(model, path)
    assert_array_equal(load_proxy(path).predict(X), model.predict(X))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(_):
        raise OSError("No space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        save_proxy(lsmc.LSMCRegressor(1).fit(X, Y), path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.skipif(os.name != "posix", reason="Other systems have no such modes.")
@pytest.mark.parametrize("mode", [0o600, 0o664], ids=oct)
def test_a_save_keeps_the_files_mode(path, mode):
    path.chmod(mode)
    save_proxy(lsmc.LSMCRegressor(1).fit(X, Y), path)
    assert (stat.S_IMODE(path.stat().st_mode), load_proxy(path).degree) == (mode, 1)


@pytest.mark.skipif(os.name != "posix", reason="Links need privileges on other systems.")
def test_a_save_through_a_link_keeps_the_link(path):
    link = path.with_name("latest.json")
    link.symlink_to(path)
    save_proxy(lsmc.LSMCRegressor(1).fit(X, Y), link)
    assert (link.is_symlink(), load_proxy(path).degree) == (True, 1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_loading_warns_if_results_have_changed_by_more_than_rounding(path, unit, monkeypatch):
    save_proxy(lsmc.LSMCRegressor().fit(X, unit * Y), path)
    predict = lsmc.LSMCRegressor.predict

    def load_with_last_result_times(factor):
        def changed(self, X):
            values = predict(self, X)
            values[-1] *= factor
            return values

        monkeypatch.setattr(lsmc.LSMCRegressor, "predict", changed)
        return load_proxy(path)

    load_with_last_result_times(1 + 1e-10)
    for factor in (1 + 1e-6, 1 - 1e-6, np.nan):
        with pytest.warns(UserWarning, match="differ by up to .* from those it gave when it was"):
            assert load_with_last_result_times(factor).degree == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reformatted_file_loads(path, encoding):
    text = json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True)
    path.write_text(text, encoding, newline="\r\n")
    assert_allclose(load_proxy(path).predict(X), Y, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: b'{"model": 1}', "JSON, but not a proxy file"),
        (lambda data: b"a,b\n1,2", "not JSON"),
        (lambda data: pickle.dumps(1), "looks like a pickle"),
        (
            lambda data: data.replace(b'"format_version":5', b'"format_version":6'),
            "newer format version 6",
        ),
        (lambda data: data.replace(b'"ridge":0.0', b'"ridge":1.0'), "checksum"),
        (lambda data: data.replace(b'"coef"', b'"feoc"'), "'coef' is missing"),
        (
            lambda data: data.replace(b'"LSMCRegressor"', b'"this.s"'),
            "'this.s', which is not allowed",
        ),
        (
            lambda data: data.replace(b":0.0", b":" + b"[" * 50 + b"]" * 50),
            "limit is 32.*too deeply",
        ),
        (lambda data: b"[" * 1_000_000, "too deeply"),
    ],
)
def test_each_kind_of_bad_file_has_its_own_message(path, change, message):
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        load_proxy(path)
    assert "this" not in sys.modules


def test_an_oversized_file_is_not_read(path):
    os.truncate(path, 10**8 + 1)
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        load_proxy(path)


@pytest.mark.parametrize(
    "entry",
    [
        {"coef": {"dtype": "float64", "shape": [2], "array": [1, 2]}},
        {"coef": {"dtype": "float64", "shape": [10**6, 10**6], "array": [1]}},
        {"coef": {"dtype": "object", "shape": [1], "array": [1]}},
        {"basis": None},
        {"n_features_in": 2},
    ],
)
def test_an_inconsistent_file_is_refused_even_with_a_right_checksum(path, entry):
    document = json.loads(path.read_text())
    document["estimator"]["state"].update(entry)
    document["sha256"] = _files.checksum({key: document[key] for key in ("estimator", "probes")})
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="is damaged"):
        load_proxy(path)


def test_stored_outputs_keep_their_names_and_a_stored_fit_to_shocks_its_error_bar():
    folder = HERE / "stored" / "format_5_outputs"
    assert list(load_proxy(folder / "outputs.json").outputs_) == ["Rückdeckung", "=A1 */"]
    points = pd.DataFrame(json.loads((folder / "expected").read_text())["X"])
    proxy = load_proxy(folder / "shocks.json")
    errors = proxy.predict(points, return_std=True)[1]
    assert_allclose(proxy.sample_y(points, 2_000, random_state=0).std(axis=1), errors, rtol=0.15)
