import copy
import io
import json
import pickle
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_lsmc as lsmc
from sklearn_lsmc._utils import storable
from sklearn_lsmc.estimation import nested_risk
from sklearn_lsmc.persistence import load_proxy
from sklearn_lsmc.simulators import PutSimulator

HERE = Path(__file__).parent
STORE = runpy.run_path(str(HERE / "store_objects.py"))


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("objects/*/*.pkl")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_what_earlier_releases_pickled_gives_the_same_results(path):
    if path.stem == "own_simulator" and sys.version_info[:2] != (3, 11):
        pytest.skip("A class pickled by value holds Python 3.11's byte code.")
    expected = json.loads((path.parent / "expected").read_text())[path.stem]
    if path.stem == "validation_report" and pd.__version__ < "3":
        pytest.skip("It holds tables of pandas 3.")
    if path.stem == "scorer":  # Small folds were scored on another scale, so compare a new scorer.
        expected = STORE["results"](lsmc.RiskMeasureScorer(lsmc.ValueAtRisk(0.9, "lower")))
    assert_allclose(STORE["results"](pickle.loads(path.read_bytes())), expected, rtol=1e-9)
    if path.with_suffix(".json").exists():
        assert_allclose(
            STORE["results"](load_proxy(path.with_suffix(".json"))), expected, rtol=1e-9
        )


@pytest.fixture
def release(monkeypatch):
    """Return a function that sets the release number that the library sees."""
    return lambda version: monkeypatch.setattr(storable, "__version__", version)


@pytest.fixture(scope="module")
def objects(fitted_models):
    models = [
        each for each in fitted_models[0].values() if each.__module__.startswith("sklearn_lsmc")
    ]
    return [
        *models,
        lsmc.LongstaffSchwartzPolicy(),
        lsmc.RiskMeasureScorer(),
        lsmc.ValueAtRisk(),
        lsmc.ExpectedExcess(1.0),
        PutSimulator(),
        nested_risk(PutSimulator(), lsmc.ValueAtRisk(0.5), 1_000, random_state=0),
    ]


def test_a_pickle_carries_the_release_and_the_object_does_not(objects):
    for item in objects:
        assert item.__getstate__()["_sklearn_lsmc_version"] == lsmc.__version__
        assert "_sklearn_lsmc_version" not in vars(item)
        assert vars(pickle.loads(pickle.dumps(item))).keys() == vars(item).keys()


def test_a_regressors_pickle_names_only_one_of_our_modules(objects):
    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    named = set()
    Recording(io.BytesIO(pickle.dumps(objects))).load()
    assert {each for each in named if "lsmc" in each} == {"sklearn_lsmc._utils.storable"}


def test_a_pickle_from_a_newer_release_warns(objects, release):
    for item in objects:
        release("1.10.0")
        pickled = pickle.dumps(item)
        release("1.9.0")
        with pytest.warns(UserWarning, match="by sklearn_lsmc 1.10.0, and this is 1.9.0") as caught:
            pickle.loads(pickled)
        assert f"This {type(item).__name__} was pickled" in str(caught[-1].message)


def test_a_newer_patch_release_warns_too(release):
    release("1.9.1")
    pickled = pickle.dumps(lsmc.ValueAtRisk(0.9))
    release("1.9.0")
    with pytest.warns(UserWarning, match="upgrade sklearn_lsmc"):
        assert pickle.loads(pickled) == lsmc.ValueAtRisk(0.9)


@pytest.mark.parametrize("written_by", ["0.20.0", "1.9.0", "1.10.0.dev3", "1.10.0rc1"])
def test_an_older_pickle_gets_defaults_for_the_parameters_it_lacks(written_by, release):
    X = [[0.0], [1.0], [2.0]]
    model = lsmc.LSMCRegressor(1, family="legendre").fit(X, [1, 3, 4])
    older = copy.copy(model)
    del older.ridge
    release(written_by)
    pickled = pickle.dumps(older)
    release("1.10.0")
    loaded = pickle.loads(pickled)
    assert loaded.get_params() == {"degree": 1, "family": "legendre", "ridge": 0.0}
    assert_array_equal(loaded.predict(X), model.predict(X))


def test_a_pickle_without_a_stamp_counts_as_older(release):
    release("0.2.0")
    model = object.__new__(lsmc.LSMCRegressor)
    model.__setstate__({"degree": 5})
    assert vars(model) == vars(lsmc.LSMCRegressor(5))


def test_a_users_subclass_gets_no_attributes_that_it_never_had(release):
    class Renaming(lsmc.LSMCRegressor):
        def __init__(self, order=3):
            super().__init__(order)

    release("0.2.0")
    model = object.__new__(Renaming)
    model.__setstate__(vars(Renaming(5)))
    assert vars(model) == vars(Renaming(5))
