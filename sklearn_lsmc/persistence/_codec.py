"""Convert objects to JSON values and back. Only a fixed list of types is supported.

A class name in a file is only ever looked up in that list. Each of this library's classes declares
its own saved state. Changing that state changes the file format, so raise ``FORMAT_VERSION`` and
keep reading the old format.
"""

import base64
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from .. import basis, measures, regressors
from .._utils import limits
from .._utils.storable import Saveable
from .._utils.warnings import warn
from .._validation.data import check_factors, check_scenario_weight
from .._validation.frames import as_table, column_names
from .._validation.labels import labels_of
from .._validation.learners import best_of
from ..basis._polynomials import PolynomialBasis
from ..horizons import PathRegressor
from ..horizons._date_regressor import DateRegressor
from ..regressors._rolled import RolledProxy
from . import _sklearn_state

_EXPORTED = [getattr(each, name) for each in (basis, measures, regressors) for name in each.__all__]
_OWN = [item for item in _EXPORTED if inspect.isclass(item) and not inspect.isabstract(item)]
_OWN += [RolledProxy, PathRegressor, DateRegressor]
#: Further classes, which are fully described by the arguments of their constructors.
_SPLITTERS = [KFold, GroupKFold, ShuffleSplit, TimeSeriesSplit]
_PLAIN = [*_SPLITTERS, Pipeline, FrozenEstimator, PolynomialBasis]
_CLASSES: dict[str, type] = {
    cls.__name__: cls for cls in [*_OWN, *_PLAIN, *_sklearn_state.SKLEARN_CLASSES]
}
_DTYPES = {"float64": np.float64, "int64": np.int64, "int32": np.int32, "bool": np.bool_}
#: Parameters that only matter for a refit. If one cannot be saved, it is dropped with a warning.
_REFIT_ONLY = ("cv", "random_state")
#: A regressor's own scenarios also only matter for a refit. They are dropped if they have more
#: numbers than this, which would take about a fifth of the largest file.
_MOST_SCENARIO_CELLS = 1_000_000
#: An array of more floats than this, which is usually a covariance, is stored as its bytes. As text
#: it would take twice the space, and ten times as long to write and to read.
_MOST_AS_TEXT = 1_024
#: The exceptions that decoding or using a malformed value may raise.
MALFORMED = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


class UnsupportedTypeError(ValueError):
    """Raised for a value whose type a proxy file cannot hold."""


def encode(value: Any, where: str = "estimator", depth: int = 0) -> Any:
    """Return the JSON form of a value."""
    limits.FILE_DEPTH.check(depth, "The proxy", "Flatten it, or use joblib or skops.")
    if not isinstance(value, FrozenEstimator):
        value = value.item() if isinstance(value, np.generic) else best_of(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, slice):
        return {"slice": encode([value.start, value.stop, value.step], where, depth)}
    if isinstance(value, list | tuple):
        items = [encode(item, f"{where}[{i}]", depth + 1) for i, item in enumerate(value)]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, pd.Series) and labels_of(value):
        value = value.to_dict()
    if isinstance(value, Mapping):
        return {"dict": [encode(list(pair), where, depth) for pair in value.items()]}
    if isinstance(value, pd.DataFrame) and labels_of(value):
        return {"frame": encode([value.to_numpy(), *map(list, value.axes)], where, depth)}
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(value)
        if array.dtype.kind in "OU" and array.ndim == 1:  # An encoder's categories
            return encode(array.tolist(), where, depth)
        dtype = array.dtype.name if array.dtype.name in _DTYPES else "float64"
        if dtype == "float64" and array.size > _MOST_AS_TEXT:
            packed = base64.b64encode(array.astype("<f8").tobytes()).decode()
            return {"dtype": dtype, "shape": list(array.shape), "base64": packed}
        data = array.astype(dtype).ravel().tolist()
        if not np.isfinite(array).all():
            data = [number if math.isfinite(number) else repr(number) for number in data]
        return {"dtype": dtype, "shape": list(array.shape), "array": data}
    if _CLASSES.get(type(value).__name__) is type(value):
        return _encode_object(value, where, depth + 1)
    raise UnsupportedTypeError(
        f"{where} is a {type(value).__module__}.{type(value).__qualname__}, which a proxy file "
        "cannot hold. Store this model with joblib or skops instead."
    )


def _parameter_names(cls: type) -> list[str]:
    # A Pipeline's other parameters only affect fitting, and one of them is a path on the disk.
    return ["steps"] if cls is Pipeline else list(inspect.signature(cls).parameters)


def _scenarios_to_save(regressor: Any, where: str) -> dict[str, Any]:
    """Return a regressor's scenarios and their weights, paired by position."""
    scenarios = check_factors(regressor.scenarios, name="scenarios")
    if scenarios.size > _MOST_SCENARIO_CELLS:
        warn(f"{where}.scenarios is too large to save, so set it again before a refit.")
        return {"scenarios": None, "scenario_weight": None}
    weights = check_scenario_weight(regressor.scenario_weight, regressor.scenarios)
    table = as_table(scenarios, column_names(regressor.scenarios))
    return {"scenarios": table, "scenario_weight": weights}


def _encode_object(value: Any, where: str, depth: int) -> dict[str, Any]:
    cls = type(value)
    node: dict[str, Any] = {"class": cls.__name__, "parameters": {}}
    is_from_sklearn = cls in _sklearn_state.SKLEARN_CLASSES
    if is_from_sklearn:
        parameters = _sklearn_state.changed_parameters(value)
    else:
        parameters = {name: getattr(value, name) for name in _parameter_names(cls)}
    if parameters.get("scenarios") is not None:
        parameters |= _scenarios_to_save(value, where)
    for name, parameter in parameters.items():
        try:
            node["parameters"][name] = encode(parameter, f"{where}.{name}", depth)
        except UnsupportedTypeError:
            if name not in _REFIT_ONLY:
                raise
            warn(f"{where}.{name} cannot be saved, so a refit will use its default.")
    if is_from_sklearn and hasattr(value, "n_features_in_"):
        state = _sklearn_state.get_state(value)
    elif isinstance(value, Saveable) and hasattr(value, "data_min_"):
        state = value.get_state()
    else:
        return node
    node["state"] = {name: encode(item, f"{where}.{name}", depth) for name, item in state.items()}
    if hasattr(value, "feature_names_in_"):
        node["feature_names"] = list(value.feature_names_in_)
    if hasattr(value, "transform"):
        # The only public way to find out what set_output chose is to call transform.
        row = _sklearn_state.as_input(value, np.zeros((1, value.n_features_in_)))
        with config_context(transform_output="default"):
            result = value.transform(row)
        if column_names(result) is not None:
            node["output"] = type(result).__module__.partition(".")[0]
    return node


def decode(node: Any, depth: int = 0) -> Any:
    """Rebuild a value from its JSON form. A malformed one raises an error in ``MALFORMED``."""
    limits.FILE_DEPTH.check(depth, "The file", "It is nested too deeply.")
    if isinstance(node, list):
        return [decode(item, depth + 1) for item in node]
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "tuple" in node:
        return tuple(decode(node["tuple"], depth))
    if "dict" in node:
        return dict(decode(pair, depth) for pair in node["dict"])
    if "slice" in node:
        return slice(*decode(node["slice"], depth))
    if "frame" in node:
        cells, rows, columns = decode(node["frame"], depth)
        return pd.DataFrame(cells, list(rows), list(columns))
    if "base64" in node:
        numbers = np.frombuffer(base64.b64decode(node["base64"], validate=True), "<f8")
        return numbers.astype(float).reshape(node["shape"])
    if "array" in node:
        return np.fromiter(node["array"], _DTYPES[node["dtype"]]).reshape(node["shape"])
    return _decode_object(node, depth + 1)


def _decode_object(node: dict[str, Any], depth: int) -> Any:
    cls = _CLASSES.get(node["class"])
    if cls is None:
        raise ValueError(f"it names the class {str(node['class'])[:80]!r}, which is not allowed")
    unknown = node["parameters"].keys() - set(_parameter_names(cls))
    # The parameters of scikit-learn's classes vary by version, so unknown ones are ignored.
    is_from_sklearn = cls in _sklearn_state.SKLEARN_CLASSES
    if unknown and not is_from_sklearn:
        raise ValueError(f"{cls.__name__} has no parameter {min(unknown)[:80]!r}")
    value = cls(**{k: decode(v, depth) for k, v in node["parameters"].items() if k not in unknown})
    if isinstance(value, PolynomialBasis):
        _check_basis(value)
    if "state" in node:
        state = {name: decode(item, depth) for name, item in node["state"].items()}
        names = list(map(str, node["feature_names"])) if "feature_names" in node else None
        if is_from_sklearn:
            _sklearn_state.set_state(value, state, names)
        else:
            value.set_state(state)
        if names is not None:
            value.feature_names_in_ = np.array(names, dtype=object)
        if "output" in node:
            if node["output"] not in ("pandas", "polars"):
                raise ValueError("its output is neither 'pandas' nor 'polars'")
            value.set_output(transform=node["output"])
    return value


def _check_basis(terms: PolynomialBasis) -> None:
    size, (n_terms, n_features) = len(terms.origin), terms.powers.shape
    limits.BASIS_TERMS.check(n_terms, "Its basis", "")
    limits.DEGREE.check(len(terms.a) - 1, "Its basis", "")
    check_factors(np.vstack([terms.origin, terms.a, terms.b]), name="its basis")
    shapes_agree = terms.a.shape == terms.b.shape and size == n_features
    in_range = terms.powers.min() >= 0 and terms.powers.max() < len(terms.a)
    if not shapes_agree or not in_range or terms.powers[0].any() or terms.powers.dtype.kind != "i":
        raise ValueError("its basis is inconsistent")
