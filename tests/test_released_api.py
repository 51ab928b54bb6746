"""Every call that worked in a release still works: names stay, and parameters keep their places."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
TODAY = runpy.run_path(str(HERE / "signatures.py"))["public_signatures"]()
# Changes made on purpose, each of which has its upgrade step in CHANGELOG.md.
ANNOUNCED = {"joint has another default"}


def breaks(old, new):
    """Say how a call written against the old parameters could fail, or mean something else."""
    old_places, new_places = (
        [name for name, kind, _ in each if kind.startswith("POSITIONAL")] for each in (old, new)
    )
    old_defaults, new_defaults = ({name: value for name, _, value in each} for each in (old, new))
    found = [] if new_places[: len(old_places)] == old_places else ["the order changed"]
    for name, default in old_defaults.items():
        if name not in new_defaults:
            found.append(f"{name} is gone")
        elif default and new_defaults[name] != default:
            found.append(f"{name} has another default")
    required = [name for name, kind, default in new if not default and not kind.startswith("VAR")]
    return found + [f"{name} is required" for name in required if name not in old_defaults]


@pytest.mark.parametrize("release", sorted(HERE.glob("released/*.json")), ids=lambda p: p.stem)
def test_released_names_and_signatures_hold(release):
    for name, old in json.loads(release.read_text()).items():
        assert name in TODAY
        if old is not None:
            assert set(breaks(old, TODAY[name])) <= ANNOUNCED, name


def test_a_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", ""], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a, b], [b, a]) == ["the order changed"]
    assert "b is gone" in breaks([a, b], [a])
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b has another default"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", ""]]) == ["c is required"]
    assert breaks([a], [a, b]) == []
