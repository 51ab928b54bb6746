"""The checksum of a proxy file. It stays valid if another tool only reformats the JSON."""

import hashlib
import json
import unicodedata
from typing import Any

#: The entries of format 1 that hold a float, outside arrays.
_FLOATS_OF_FORMAT_1 = {"ridge", "tol", "alpha", "gamma", "threshold", "condition_number", "q_norm"}


def checksum(content: Any) -> str:
    """Return the digest of the content, with every number written as a float."""
    return _digest(_normalised(content, True, lambda text: text))


def verified(content: Any, version: int, expected: str) -> Any:
    """Return the content as it was saved, or raise an error if the checksum does not match.

    A change of Unicode normal form in the names is undone, and is not an error.
    """
    for form in (None, "NFC", "NFD"):
        restored = content if form is None else _normalised(content, False, _normaliser(form))
        if version > 1 and checksum(restored) == expected:
            return restored
        if version == 1 and expected in (_digest(restored), _digest(_as_format_1(restored))):
            return restored
    raise ValueError("its checksum does not match, so it has changed since it was saved")


def _digest(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def _normaliser(form: Any) -> Any:
    return lambda text: unicodedata.normalize(form, text)


def _normalised(node: Any, as_floats: bool, normalise_text: Any) -> Any:
    if isinstance(node, dict):
        return {key: _normalised(item, as_floats, normalise_text) for key, item in node.items()}
    if isinstance(node, list):
        return [_normalised(item, as_floats, normalise_text) for item in node]
    if isinstance(node, str):
        return normalise_text(node)
    return node + 0.0 if as_floats and type(node) in (int, float) else node


def _as_format_1(node: Any, holds_floats: bool = False) -> Any:
    """Turn integers back into floats, in the places where format 1 stored floats."""
    if isinstance(node, dict):
        floats = _FLOATS_OF_FORMAT_1 | ({"array"} if node.get("dtype") == "float64" else set())
        return {key: _as_format_1(item, key in floats) for key, item in node.items()}
    if isinstance(node, list):
        return [_as_format_1(item, holds_floats) for item in node]
    return float(node) if holds_floats and type(node) is int else node
