"""Checks on risk factors, values and weights. Errors name the column and the row."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, ExtrapolationWarning, is_inner_step, warn
from .frames import as_table, column_names, frame_library, plain
from .labels import order_of, paired, row_labels
from .outliers import outlier_findings
from .region import MOST_NAMED, Region, column_ranges
from .screening import Finding, id_findings, marker_findings, thinned

#: A split that keeps more than this share of the rows is rare.
_NEARLY_ALL = 0.95
#: Two columns that differ by less than this share of their spread are the same but for rounding.
_ROUNDING_SHARE = 0.05
#: Patterns of numbers that are often read as text, each with advice on how to convert them.
_TEXT_ADVICE = {
    r"\s*[-+]?[\d.,]+\s*%\s*": "Strip the percent sign and divide by 100.",
    r"\s*[-+]?[\d.]*,[\d,.]+([eE][-+]?\d+)?\s*": (
        "It looks like a decimal comma or a thousands separator: read the file with "
        "decimal=',' or thousands=','."
    ),
}


def _describe_column(name: str, data: Data, column: int) -> str:
    labels = column_names(data)
    if labels is not None:
        return f"Column {labels[column]!r} of {name}"
    return f"Column {column} of {name}" if np.asarray(data).ndim == 2 else name


def _refuse_text(data: Data, name: str) -> None:
    """Raise an error that names the first cell holding text or a date, if there is one."""
    try:
        cells = np.asarray(data, dtype=object)
    except (TypeError, ValueError):
        return
    if cells.ndim not in (1, 2) or not cells.size:
        return
    for column, entries in enumerate(cells.reshape(len(cells), -1).T):
        for row, cell in enumerate(entries):
            if cell is pd.NA or isinstance(cell, str) or hasattr(cell, "isoformat"):
                try:
                    float(cell)
                except (TypeError, ValueError):
                    advice = (v for k, v in _TEXT_ADVICE.items() if re.fullmatch(k, str(cell)))
                    raise ValueError(
                        f"{_describe_column(name, data, column)} is not numeric: row {row} holds "
                        f"{cell!r}. " + next(advice, "Convert it to numbers, or drop it.")
                    ) from None


@contextmanager
def _naming_bad_cells(data: Data, name: str) -> Iterator[None]:
    """Refuse dates, which NumPy would turn into numbers, and say why a conversion has failed."""
    dtypes = list(data.dtypes) if isinstance(data, pd.DataFrame) else [getattr(data, "dtype", None)]
    for column, dtype in enumerate(dtypes):
        if getattr(dtype, "kind", None) in ("m", "M"):
            raise ValueError(
                f"{_describe_column(name, data, column)} is not numeric: it holds dates or "
                "durations. Convert it to numbers, or drop it."
            )
    try:
        yield
    except (TypeError, ValueError):
        _refuse_text(data, name)
        raise


def _refuse_non_finite(array: Array, original: Data, name: str) -> None:
    # A sum needs one pass and no extra memory. The cells are only searched if it is not finite.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):
            return
    bad = ~np.isfinite(array.reshape(len(array), -1))
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        kind = "NaN" if np.isnan(array.reshape(bad.shape)[row, column]) else "infinity"
        raise ValueError(
            f"{_describe_column(name, original, column)} contains {kind}, first at row {row} "
            f"(counting from 0); {bad.sum():,} of {bad.size:,} cells are not finite. Fix or drop "
            "those rows."
        )


def check_values(values: Data, name: str = "values") -> Array:
    """Return a vector with one finite float64 number per row."""
    values = plain(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise ValueError(f"got dtype {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        _refuse_text(values, name)
        raise ValueError(f"{name} must hold real numbers: {error}.") from error
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column of numbers; got shape {array.shape}.")
    if not len(array):
        raise ValueError(f"{name} is empty; at least one number is needed.")
    _refuse_non_finite(array, values, name)
    return array


def checked_outputs(values: Data, name: str) -> tuple[Array, list[str]]:
    """Return finite values with a column for each output, and their names if there are several."""
    names = output_names(values)
    table = check_factors(values, name=name) if names else check_values(values, name)[:, None]
    return table, names


def check_lengths(**named: Data) -> None:
    """Raise an error if arrays that are paired row by row differ in length."""
    lengths = {name: len(array) for name, array in named.items() if array is not None}
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"Inconsistent numbers of rows: {counts}.")


def warn_if_misaligned(**named: Data) -> None:
    """Warn if data that is paired by position, as in scikit-learn, has labels that disagree."""
    indexes = {name: row_labels(data) for name, data in named.items()}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for (first, labels), (name, index) in product(labelled[:1], labelled[1:]):
        try:
            is_misaligned = order_of(index, labels, name) is not None
        except ValueError:
            # Rows left by a filter or a split have gaps in their numbers, so fresh numbers beside
            # them are no mistake. Labels that agree in all but a few cases are.
            shared = index.to_flat_index().isin(labels.to_flat_index()).mean()
            are_sorted = index.is_monotonic_increasing and labels.is_monotonic_increasing
            is_misaligned = shared > _NEARLY_ALL and not are_sorted
        if is_misaligned:
            warn(
                f"{first} and {name} have index labels in another order. Rows are paired by "
                f"position; to pair them by label, pass {name}.loc[{first}.index]."
            )


def check_raw_weights(
    sample_weight: Data, n_rows: int, name: str = "sample_weight"
) -> Array | None:
    """Return one finite, non-negative weight per row, without rescaling them."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_values(sample_weight, name)
    if len(weights) != n_rows:
        raise ValueError(f"{name} has {len(weights):,} entries for {n_rows:,} rows.")
    if weights.min() < 0:
        row = int((weights < 0).argmax())
        raise ValueError(f"{name} must not be negative; row {row} holds {weights[row]:g}.")
    if not weights.any():
        raise ValueError(f"{name} is zero in every row; at least one must be positive.")
    return weights


def as_counts(weights: Array | None) -> Array | None:
    """Treat weights as repeat counts, scaling them up if the positive ones average below one."""
    if weights is None:
        return None
    mean = weights.sum() / np.count_nonzero(weights)
    return weights / mean if mean < 1 else weights


def check_weights(sample_weight: Data, n_rows: int) -> Array | None:
    """Return checked weights as repeat counts."""
    return as_counts(check_raw_weights(sample_weight, n_rows))


def check_scenario_weight(scenario_weight: Data, scenarios: Data) -> Array | None:
    """Return one weight per scenario, in the order of the scenarios."""
    weights = paired(scenario_weight, row_labels(scenarios), "scenario_weight")
    return as_counts(check_raw_weights(weights, len(scenarios), "scenario_weight"))


def drop_unweighted(X: Array, y: Array, weights: Array | None) -> tuple[Array, Array, Array | None]:
    """Leave out the rows of zero weight."""
    if weights is None or weights.all():
        return X, y, weights
    kept = weights > 0
    return X[kept], y[kept], weights[kept]


def check_factors(
    X: Data, names: Sequence[str] | None = None, name: str = "X", *, keep_single: bool = False
) -> Array:
    """Return a finite float64 matrix, whose columns must be ``names`` if those are given.

    With ``keep_single``, numbers in single precision stay as they are, which avoids a copy.
    """
    if np.isscalar(X):
        raise ValueError(f"{name} must be a table with a row for each scenario; got {X!r}.")
    X = plain(X)
    labels = column_names(X)
    named = labels is not None and any(isinstance(label, str) for label in labels)
    if names is not None and named and labels != list(names):
        raise ValueError(f"{name} must have the columns {list(names)}, in order; got {labels}.")
    types = [np.float64, np.float32] if keep_single else np.float64
    with _naming_bad_cells(X, name):
        array = check_array(X, dtype=types, ensure_all_finite=False, input_name=name)
    if names is not None and array.shape[1] != len(names):
        raise ValueError(
            f"{name} must have {len(names)} columns, {list(names)}; got {array.shape[1]}."
        )
    _refuse_non_finite(array, X, name)
    return array


def validate_factors(estimator: Any, X: Data, *, reset: bool, judged: bool = True) -> Array:
    """Check ``X`` for an estimator, and return it as an array.

    If ``reset`` is true, the estimator records the columns of ``X``. Otherwise they are compared
    with the recorded ones and, if ``judged`` is true, a warning is given when ``X`` lies outside
    the region in which the estimator was fitted.
    """
    if not reset:
        check_is_fitted(estimator)
    elif library := frame_library(X):
        estimator.frame_library_ = library
    else:
        vars(estimator).pop("frame_library_", None)
    X = plain(X)
    try:
        with _naming_bad_cells(X, "X"):
            array = _as_floats(estimator, X, reset)
    except ValueError as error:
        labels, fitted = column_names(X), getattr(estimator, "feature_names_in_", None)
        if not reset and labels and fitted is not None and labels != list(fitted):
            raise ValueError(f"{error}Fitted on {list(fitted)}; got {labels}.") from None
        raise
    region = vars(estimator).get("region_")
    if reset or region is None or not judged or is_inner_step():
        _refuse_non_finite(array, X, "X")
        return array
    ranges = column_ranges(array)
    if not np.isfinite(ranges).all():
        _refuse_non_finite(array, X, "X")
    if description := region.describe_extrapolation(array, ranges, factor_names(estimator)):
        warn(
            f"The proxy is extrapolated: {description}. Its values in those rows can be far off. "
            "Fit it on scenarios that cover a wider range.",
            ExtrapolationWarning,
        )
    return array


def _as_floats(estimator: Any, X: Data, reset: bool) -> Array:
    # scikit-learn takes a millisecond to check a frame, which is longer than a small prediction.
    names = np.ravel(getattr(estimator, "feature_names_in_", ())).tolist()
    is_known = not reset and isinstance(X, pd.DataFrame) and X.size and list(X.columns) == names
    if is_known and (array := X.to_numpy()).dtype == np.float64:
        return array
    return validate_data(estimator, X, reset=reset, dtype=np.float64, ensure_all_finite=False)


def output_names(y: Data) -> list[str]:
    """Return the names of the columns of ``y``, or y0, y1 and so on. A single column has none."""
    y = plain(y)
    shape = y.shape if hasattr(y, "shape") else np.asarray(y, object).shape
    if len(shape) != 2 or shape[1] < 2:
        return []
    labels = column_names(y) or range(shape[1])
    names = [f"y{label}" if isinstance(label, int) else str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"y has several columns named {repeated[0]!r}. Give each its own name.")
    return names


def validate_sample(
    estimator: Any,
    X: Data,
    y: Data,
    sample_weight: Data,
    *,
    reset: bool = True,
    outputs: Sequence[str] = (),
) -> tuple[Array, Array, Array | None]:
    """Check a regressor's fitting data, warn about suspect values, and record the fitted region.

    ``y`` has a column for each of any ``outputs``. The weights are returned without rescaling.
    """
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    warn_if_misaligned(X=X, y=y, sample_weight=sample_weight)
    factors = validate_factors(estimator, X, reset=reset, judged=False)
    y = plain(y)
    responses = check_factors(y, name="y") if outputs else check_values(y, "y")
    if not outputs and not isinstance(y, pd.DataFrame):
        column_or_1d(y, warn=True)  # scikit-learn's convention for a column vector
    check_lengths(X=factors, y=responses)
    weights = check_raw_weights(sample_weight, len(factors))
    region = Region.of(drop_unweighted(factors, responses, weights)[0])
    if not is_inner_step():
        warn_if_suspect(factors, responses, weights, column_names(X), region.bounds[:2], outputs)
    if not reset:
        # If no region was recorded for the earlier rows, the combined region is unknown too.
        earlier = vars(estimator).get("region_")
        region = earlier and earlier.merged(region)
    estimator.region_ = region
    return factors, responses, weights


def warn_if_suspect(
    X: Array,
    y: Array,
    weights: Array | None,
    names: list[Any] | None,
    ranges: Array | None = None,
    outputs: Sequence[str] = (),
) -> None:
    """Warn about missing-value markers and id columns in the rows that have positive weight.

    ``ranges`` holds the minimum and maximum of each column in those rows, if they are already
    known.
    """
    X, y, kept = drop_unweighted(X, y, weights)
    positions = None if weights is None or kept is weights else np.flatnonzero(weights)
    # One bad cell affects every feature that is derived from it, so only a few columns are named.
    outliers = islice(outlier_findings(X, names, positions=positions, ranges=ranges), MOST_NAMED)
    columns = {f"Column {name!r} of y": y[:, j] for j, name in enumerate(outputs)} or {"y": y}
    markers = (
        each for name, own in columns.items() for each in marker_findings(own, name, positions)
    )
    ids = id_findings(X, names, y.sum(axis=1) if outputs else y)
    for finding in (*islice(markers, MOST_NAMED), *outliers, *ids, *output_findings(y, outputs)):
        warn(finding.message, DataWarning)


def output_findings(y: Array, outputs: Sequence[str]) -> Iterator[Finding]:
    """Yield a finding for each of several outputs that is a row number, or a total of others."""
    if not outputs:
        return
    advice = "Risk figures add up all the columns, so drop it."
    for finding in id_findings(y, outputs, None):
        message = f"Column {finding.column!r} of y numbers the scenarios. {advice}"
        yield finding._replace(message=message)
    # A regression on this triangle gives the same result as one on the rows, and is quicker.
    rows = np.asarray(np.linalg.qr(thinned(y), mode="r"))
    for j, name in enumerate(outputs if len(y) > 2 * len(outputs) else ()):
        others, size = np.delete(rows, j, axis=1), thinned(y)[:, j].std() * len(thinned(y)) ** 0.5
        shares = nnls(others, rows[:, j], maxiter=100 * len(outputs))[0]
        parts = np.flatnonzero(np.abs(shares - 1) < _ROUNDING_SHARE)
        gap = np.linalg.norm(others[:, parts].sum(axis=1) - rows[:, j])
        if len(parts) > 1 and gap < _ROUNDING_SHARE * size:
            names = ", ".join(map(repr, np.delete(outputs, j)[parts].tolist()))
            message = f"Column {name!r} of y is the sum of the other columns {names}. {advice}"
            yield Finding("total column", name, np.empty(0, int), message)


def as_fitted(estimator: Any, X: Array) -> Data:
    """Return checked factors in the kind of table that ``estimator`` was fitted on, if any."""
    names = getattr(estimator, "feature_names_in_", None)
    return as_table(X, names, getattr(estimator, "frame_library_", None))


def factor_names(estimator: Any) -> list[str]:
    """Return a fitted estimator's factor names: its column names, or else x0, x1, and so on."""
    if getattr(estimator, "feature_names_in_", None) is not None:
        return list(estimator.feature_names_in_)
    return [f"x{i}" for i in range(estimator.n_features_in_)]
