import json
import pickle
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_lsmc import RiskStudy
from sklearn_lsmc.simulators import GMIBSimulator

FOLDERS = sorted(Path(__file__).parent.glob("stored/*"))
STAGES = sorted(Path(__file__).parent.glob("stages/*/*.json"))
STORE = runpy.run_path(str(Path(__file__).parent / "store_stages.py"))
FIRMS = sorted(Path(__file__).parent.glob("stored_firms/*/*.zip"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_studies_from_earlier_releases_load_and_continue(folder):
    expected = json.loads((folder / "expected").read_text())
    pickled = pickle.loads((folder / "study.pkl").read_bytes())
    for study in (pickled, RiskStudy.load(folder / "study.zip")):
        assert study.ask().reset_index().to_dict("list") == expected["request"]
        assert_allclose(
            study.history_[list(expected["history"])], pd.DataFrame(expected["history"])
        )
        predicted = study.proxy_.predict(pd.DataFrame(expected["scenarios"]))
        assert_allclose(predicted, expected["predicted"], rtol=1e-10)
    before = study.estimate()
    assert before.value == pytest.approx(expected["history"]["figure"][-1], rel=0.01)
    assert before.interval[0] < study.run(GMIBSimulator(), denoise=False).value < before.interval[1]


@pytest.mark.parametrize("path", FIRMS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_firm_gives_the_same_answers(path):
    firm = runpy.run_path(str(Path(__file__).parent / "store_firm.py"))
    study = RiskStudy.load(path, known=firm["known"], total=firm["total"])
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(
        np.concatenate(firm["facts"](study, path.stem)), np.concatenate(expected), atol=0.05
    )


@pytest.mark.parametrize("path", STAGES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_studies_stored_at_every_stage_load_intact_and_finish(path):
    expected = json.loads(path.read_text())
    pickled = pickle.loads(path.with_suffix(".pkl").read_bytes())
    figures = []
    for study in (pickled, RiskStudy.load(path.with_suffix(".zip"))):
        for name, fact in STORE["facts"](study).items():
            if isinstance(fact, dict):
                stored = pd.DataFrame(expected[name])
                assert_frame_equal(pd.DataFrame(fact)[stored.columns], stored)
            else:
                assert fact == expected[name]
        if "estimate" in expected:
            value, std_error = expected["estimate"]
            assert study.estimate().value == pytest.approx(value, abs=std_error / 4)
        special = {"denoised": "model_with_shocks", "rolled": "model_with_lines"}
        model = STORE[special.get(path.stem, "model")]
        figures.append(study.run(model, n_parts=2).value)
    a, b = STORE["X"].T
    assert figures[0] == figures[1]
    assert figures[0] == pytest.approx(study.measure(100 + 10 * a + 3 * b**2), rel=0.1)


def rewritten(path, compression=zipfile.ZIP_STORED, **changes):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    entries["study.json"] = json.dumps(json.loads(entries["study.json"]) | changes)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in entries.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated or damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"3000", b"4000", 1)), "CRC"),
        (lambda path: path.write_text("{}"), "not a study file"),
        (lambda path: rewritten(path, format_version=99), "newer format version 99"),
        (lambda path: rewritten(path, zipfile.ZIP_DEFLATED), "compressed"),
        (lambda path: rewritten(path, measure={"class": "os.system"}), "not allowed"),
        (lambda path: rewritten(path, names=["one"]), "names do not match"),
        (lambda path: rewritten(path, **{"baseline/n_valued": 10**6}), "contradict"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(portfolio, corrupt, message, tmp_path):
    study = portfolio.study()
    study.tell(portfolio.model(study.ask())).save(tmp_path / "study")
    corrupt(tmp_path / "study")
    with pytest.raises(ValueError, match=message):
        RiskStudy.load(tmp_path / "study")


def test_the_header_holds_no_arrays_of_a_proxy(portfolio, tmp_path):
    """A header with the proxies of many lines would be far too large."""
    study = portfolio.study(estimator=None, n_rounds=1)
    study.run(portfolio.model, n_parts=1)
    study.roll_forward(2_000, random_state=1).save(tmp_path / "study")
    with zipfile.ZipFile(tmp_path / "study") as archive:
        assert archive.getinfo("study.json").file_size < 20_000
        assert archive.getinfo("header_arrays").file_size > 100_000
