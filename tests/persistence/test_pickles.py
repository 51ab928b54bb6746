import json
import pickle
import runpy
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

HERE = Path(__file__).parent
STORE = runpy.run_path(str(HERE / "store_objects.py"))


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("objects/*/*.pkl")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_what_earlier_releases_pickled_gives_the_same_results(path):
    if path.stem == "own_simulator" and sys.version_info[:2] != (3, 11):
        pytest.skip("A class pickled by value holds Python 3.11's byte code.")
    expected = json.loads((path.parent / "expected").read_text())[path.stem]
    assert_allclose(STORE["results"](pickle.loads(path.read_bytes())), expected, rtol=1e-9)
