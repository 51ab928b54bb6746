"""Proxy files, which are versioned JSON that holds numbers and names, but never code."""

import hashlib
import json
import os
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils.validation import check_is_fitted

from .._utils import limits
from .._utils.atomic import write_atomically
from .._utils.typing import Array
from .._utils.warnings import inner_step, warn
from .._validation.learners import best_of, first_step, fitted_range
from .._version import __version__
from ..horizons import PathRegressor
from ._codec import MALFORMED, decode, encode
from ._sklearn_state import as_input

FORMAT, FORMAT_VERSION = "sklearn_lsmc.proxy", 5
#: A file holds the proxy's results at this many points, called probes. Loading recomputes them to
#: check that the proxy still gives the same results.
_N_PROBES = 4
#: The results must agree to this share of the largest one. Other processors round differently.
_PROBE_TOLERANCE = 1e-8
#: The entries of format 1 that hold a float, outside arrays.
_FLOATS_OF_FORMAT_1 = {"ridge", "tol", "alpha", "gamma", "threshold", "condition_number", "q_norm"}


def save_proxy(estimator: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted proxy to a JSON file that every later release can read.

    The file is replaced in a single step, so a failed save leaves any existing file intact.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor or transformer from this library, a PathRegressor, a Pipeline, or a
        search. For a search, only the best estimator is saved. The model may also contain these
        scikit-learn classes: ``StandardScaler``, ``MinMaxScaler``, ``MaxAbsScaler``,
        ``RobustScaler``, ``PolynomialFeatures``, ``OneHotEncoder``, ``ColumnTransformer``, the
        linear regressors, ``LogisticRegression``, ``MultiOutputRegressor``, ``FrozenEstimator``,
        and ``TransformedTargetRegressor`` with one of those scalers. Any other estimator raises a
        ``ValueError``.
    path : str or path
        The file to write.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> save_proxy(LSMCRegressor(1).fit([[0], [1]], [1, 3]), "proxy.json")
    >>> load_proxy("proxy.json").predict([[2]]).round(8)
    array([5.])
    """
    if isinstance(estimator, str | os.PathLike):
        raise TypeError("The estimator comes first: save_proxy(estimator, path).")
    estimator = best_of(estimator)
    node = encode(estimator)
    first = first_step(estimator)
    if not hasattr(first, "fit"):
        raise ValueError(f"estimator must be a regressor or a transformer; got {estimator!r}.")
    check_is_fitted(first)
    ones = np.ones(first.n_features_in_)
    low, high = fitted_range(estimator) or (0 * ones, ones)
    points = low + np.multiply.outer(np.linspace(0.3, 0.7, _N_PROBES), high - low)
    content = {"estimator": node, "probes": encode([points, _apply(estimator, points)])}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": f"sklearn_lsmc {__version__}",
        "sha256": checksum(content),
    }
    text = json.dumps(header | content, separators=(",", ":"), allow_nan=False)
    data = text.encode() + b"\n"
    limits.FILE_BYTES.check(len(data), "This proxy", "Store it with joblib or skops instead.")
    write_atomically(path, data)


def load_proxy(path: str | os.PathLike[str]) -> Any:
    """Read a proxy that was written by :func:`save_proxy`.

    Unlike unpickling, loading never runs or imports code from the file.

    Parameters
    ----------
    path : str or path
        The file to read.

    Returns
    -------
    estimator
        The fitted proxy.

    Raises
    ------
    ValueError
        If the file is truncated, has been altered, is not a proxy file, has a newer format, is
        larger than 100 MB, or is nested more than 32 levels deep.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> save_proxy(LSMCRegressor(0).fit([[0], [1]], [1, 3]), "proxy.json")
    >>> load_proxy("proxy.json")
    LSMCRegressor(degree=0)
    """
    document = _read(Path(path))
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: it has no valid format_version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}; this release reads up to "
            f"{FORMAT_VERSION}. Upgrade sklearn_lsmc."
        )
    try:
        content = {name: document[name] for name in ("estimator", "probes")}
        # Decode first, since an error in the structure says more than a wrong checksum does.
        estimator = decode(content["estimator"])
        if (saved := _verified(content, version, document["sha256"])) is not content:
            estimator = decode(saved["estimator"])
        points, expected = decode(saved["probes"])
        if len(points) != _N_PROBES:
            raise ValueError(f"it must hold {_N_PROBES} probes")
        with np.errstate(all="raise", under="ignore"):
            gap = np.abs(_apply(estimator, points) - expected).max()
    except MALFORMED as error:
        cause = f"the entry {error} is missing or unknown" if type(error) is KeyError else error
        raise ValueError(f"{path} is damaged: {cause}") from error
    if not gap <= _PROBE_TOLERANCE * np.abs(expected).max():
        warn(
            f"The proxy in {path} gives results that differ by up to {gap:.3g} from those it gave "
            "when it was saved."
        )
    return estimator


def _apply(estimator: Any, points: Array) -> Array:
    if isinstance(estimator, PathRegressor):
        return np.vstack(
            [estimator.holding_values(*each) for each in enumerate(points.swapaxes(0, 1))]
        )
    method = estimator.predict if hasattr(estimator, "predict") else estimator.transform
    with inner_step():
        results = method(as_input(estimator, points))
    return np.asarray(results.toarray() if issparse(results) else results, float)


def _parse(data: bytearray) -> Any:
    try:
        return json.loads(data)
    except UnicodeDecodeError:
        # The file was probably saved again on Windows. The checksum will confirm this guess.
        return json.loads(data.decode("cp1252"))


def _read(path: Path) -> dict[str, Any]:
    limit, remedy = limits.FILE_BYTES, "It is too large to be a proxy file."
    limit.check(path.stat().st_size, str(path), remedy)
    with path.open("rb") as file:
        data = bytearray()
        while chunk := file.read(2**20):  # A pipe or a device has no size in advance.
            data += chunk
            limit.check(len(data), str(path), remedy)
    try:
        document = _parse(data)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a proxy file.") from None
    except ValueError as error:
        if FORMAT.encode() in data[:200] or f'{{"format":"{FORMAT}'.encode().startswith(data):
            raise ValueError(f"{path} is truncated or damaged: {error}") from None
        hint = " It looks like a pickle, which joblib.load reads." if data[:1] == b"\x80" else ""
        raise ValueError(f"{path} is not a proxy file: it is not JSON.{hint}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is JSON, but not a proxy file: its format is not {FORMAT!r}.")
    return document


def checksum(content: Any) -> str:
    """Return a digest that stays valid if another tool only reformats the JSON."""
    return _digest(_normalised(content, None))


def _verified(content: Any, version: int, expected: str) -> Any:
    """Return the content as it was saved, or raise an error if the checksum does not match.

    A change of Unicode normal form in the names is undone, and is not an error.
    """
    for form in (None, "NFC", "NFD"):
        restored = content if form is None else _normalised(content, form)
        if version > 1 and checksum(restored) == expected:
            return restored
        if version == 1 and expected in (_digest(restored), _digest(_as_format_1(restored))):
            return restored
    raise ValueError("its checksum does not match, so it has changed since it was saved")


def _digest(content: Any) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def _normalised(node: Any, form: Any) -> Any:
    """Put all text in a Unicode normal form or, without one, turn all numbers into floats."""
    if isinstance(node, dict):
        return {key: _normalised(item, form) for key, item in node.items()}
    if isinstance(node, list):
        return [_normalised(item, form) for item in node]
    if form is None:
        return node + 0.0 if type(node) in (int, float) else node
    return unicodedata.normalize(form, node) if isinstance(node, str) else node


def _as_format_1(node: Any, holds_floats: bool = False) -> Any:
    """Turn integers back into floats, in the places where format 1 stored floats."""
    if isinstance(node, dict):
        floats = _FLOATS_OF_FORMAT_1 | ({"array"} if node.get("dtype") == "float64" else set())
        return {key: _as_format_1(item, key in floats) for key, item in node.items()}
    if isinstance(node, list):
        return [_as_format_1(item, holds_floats) for item in node]
    return float(node) if holds_floats and type(node) is int else node
