"""Handle tables from pandas, Polars and pyarrow in the same way."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._utils.typing import Array, Data


def frame_library(X: Data) -> str | None:
    """Return the name of a table's library, or None for pandas and for anything but a table."""
    # narwhals refuses repeated column names, which we report, and is slow to rule out an array.
    if isinstance(X, pd.DataFrame | np.ndarray):
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(
            f"The data is a {type(X).__name__} whose rows have not been computed yet. Call its "
            "collect method (compute in Dask), and pass the result."
        )
    return nw.get_native_namespace(frame).__name__ if isinstance(frame, nw.DataFrame) else None


def column_names(X: Data) -> list[Any] | None:
    """Return the column labels of a table, or None for anything else."""
    if frame_library(X):
        return nw.from_native(X, eager_only=True).columns
    return list(X.columns) if hasattr(X, "columns") else None


def plain(data: Data) -> Data:
    """Convert any table to pandas with NumPy types, and replace masked cells by NaN."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return _without_arrow_types(data)
    if isinstance(data, np.ma.MaskedArray):
        return np.where(data.mask, np.nan, data.data) if data.mask.any() else data.data
    if not frame_library(data):
        return data
    frame = nw.from_native(data, eager_only=True)
    return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns}, copy=False)


def _without_arrow_types(data: pd.Series | pd.DataFrame) -> Data:
    """Return the data with NumPy types in place of any that ``dtype_backend="pyarrow"`` gives."""

    def converted(column: pd.Series | pd.Index) -> Any:
        if not isinstance(column.dtype, pd.ArrowDtype):
            return column.array
        return nw.from_native(pd.Series(column), series_only=True).to_numpy()

    dtypes = [data.dtype] if isinstance(data, pd.Series) else list(data.dtypes)
    if not any(isinstance(dtype, pd.ArrowDtype) for dtype in [*dtypes, data.index.dtype]):
        return data
    index = data.index
    if isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(converted(index), name=index.name)
    if isinstance(data, pd.Series):
        return pd.Series(converted(data), index, name=data.name)
    columns = {j: converted(column) for j, (_, column) in enumerate(data.items())}
    return pd.DataFrame(columns, index).set_axis(data.columns, axis=1)


def as_table(X: Array, names: Sequence[str] | Array | None, library: Any = None) -> Data:
    """Return ``X`` as a table of ``library``, or of pandas. Without names, it stays an array."""
    if names is None:
        return X
    if library is None:
        return pd.DataFrame(X, columns=names, copy=False)
    return nw.from_dict(dict(zip(names, X.T, strict=True)), backend=library).to_native()


def select_rows(X: Data, rows: Array | slice) -> Data:
    """Return some rows of an array or of any table, by position."""
    if isinstance(X, pd.DataFrame):
        return X.iloc[rows]
    if frame_library(X):
        return nw.from_native(X, eager_only=True)[rows].to_native()
    return np.asarray(X)[rows]
