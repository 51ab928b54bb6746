"""Files that other tools have reformatted, or that have been corrupted at random."""

import contextlib
import copy
import json
import os
import tracemalloc
import unicodedata
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_lsmc import LSMCRegressor, RiskStudy, SplineLSMCRegressor, ValueAtRisk
from sklearn_lsmc.persistence import load_proxy, save_proxy
from sklearn_lsmc.persistence._files import checksum

TESTS = Path(__file__).parents[1]
#: The number of mutations of each file. Set FUZZ_ROUNDS higher for a longer search.
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "6"))
ODD_VALUES = [None, True, -1, 0, 10**9, 10**400, 1e308, "x", "inf", [], {}, [[]], {"float": "nan"}]


def as_javascript_writes(text):
    """Rewrite JSON as JavaScript does: whole numbers have no point, and accents no escapes."""
    document = json.loads(
        text, parse_float=lambda s: int(float(s)) if s.endswith(".0") else float(s)
    )
    return json.dumps(document, indent=1, ensure_ascii=False)


@pytest.mark.parametrize(
    "rewrite",
    [
        str.encode,
        lambda text: text.encode("cp1252"),
        lambda text: text.encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text).encode("utf-8-sig"),
    ],
)
def test_a_reformatted_file_loads(rewrite, tmp_path, fitted_models):
    path, X = tmp_path / "proxy.json", fitted_models[1].set_axis(["Größe", "é", "c"], axis=1)
    proxy = LSMCRegressor(1, ridge=1.0).fit(X, np.arange(len(X)))
    save_proxy(proxy, path)
    path.write_bytes(rewrite(as_javascript_writes(path.read_text())))
    assert_array_equal(load_proxy(path).predict(X), proxy.predict(X))


@pytest.mark.parametrize("name", ["lsmc", "adaptive", "response_clustered"])
def test_a_reformatted_file_of_format_1_loads_without_a_fitted_region(
    name, tmp_path, fitted_models
):
    original = TESTS / "persistence" / "stored" / "release_0.1.0" / f"{name}.json"
    (tmp_path / "file").write_text(as_javascript_writes(original.read_text("utf-8")), "utf-8")
    far = 100 * fitted_models[1]
    assert_array_equal(
        load_proxy(tmp_path / "file").predict(far), load_proxy(original).predict(far)
    )


def test_a_read_only_file_is_not_replaced(tmp_path, fitted_models):
    path = tmp_path / "signed.json"
    path.write_text("signed")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        save_proxy(fitted_models[0]["lsmc"], path)
    assert path.read_text() == "signed"


def mutated(document, rng):
    """Drop, replace or swap an entry at a random depth."""
    document = node = copy.deepcopy(document)
    while True:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        nested = [key for key in keys if isinstance(node[key], dict | list) and node[key]]
        if not nested or rng.random() < 0.2:
            break
        node = node[nested[rng.integers(len(nested))]]
    key, other = (keys[i] for i in rng.integers(len(keys), size=2))
    if (action := rng.integers(4)) == 0:
        del node[key]
    else:
        node[key] = node[other] if action == 1 else ODD_VALUES[rng.integers(len(ODD_VALUES))]
    return document


def loads_or_is_refused(load, path):
    """Return whether the file loads; any error but the documented one fails the test."""
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            load(path)
    except ValueError:
        return False
    else:
        return True
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50e6


def test_mutated_proxy_files(fitted_models, tmp_path, rng):
    path, outcomes = tmp_path / "proxy.json", []
    for model in fitted_models[0].values():
        save_proxy(model, path)
        original = json.loads(path.read_text())
        for _ in range(ROUNDS if path.stat().st_size < 50_000 else ROUNDS // 3):
            document = mutated(original, rng)
            # Recompute the checksum, so that it does not hide the other checks.
            with contextlib.suppress(KeyError, OverflowError):
                document["sha256"] = checksum(
                    {key: document[key] for key in ("estimator", "probes")}
                )
            path.write_text(json.dumps(document))
            outcomes.append(loads_or_is_refused(load_proxy, path))
    assert 0.05 < np.mean(outcomes) < 0.8


def test_mutated_study_files(small_study, tmp_path, rng):
    small_study.save(tmp_path / "study")
    with zipfile.ZipFile(tmp_path / "study") as archive:
        original = {name: archive.read(name) for name in archive.namelist()}
    header, outcomes = json.loads(original["study.json"]), []
    for attempt in range(32 * ROUNDS):
        entries = original | {"study.json": json.dumps(mutated(header, rng))}
        if attempt % 4 == 0:
            name = rng.choice(list(original))
            entries = original | {name: rng.bytes(len(original[name]))}
        with zipfile.ZipFile(tmp_path / "study", "w") as archive:
            for name, data in entries.items():
                archive.writestr(name, data)
        if attempt % 4 == 1:
            data = bytearray((tmp_path / "study").read_bytes())
            data[-rng.integers(1, 900)] = rng.integers(256)
            (tmp_path / "study").write_bytes(data)
        outcomes.append(loads_or_is_refused(RiskStudy.load, tmp_path / "study"))
    assert 0.02 < np.mean(outcomes) < 0.8


@pytest.fixture
def small_study(rng):
    options = {"estimator": SplineLSMCRegressor(3), "random_state": 0}
    study = RiskStudy(rng.normal(size=(200, 2)), ValueAtRisk(0.9), 400, **options)
    request = study.ask()
    return study.tell(request["x0"] + rng.normal(size=len(request)))
