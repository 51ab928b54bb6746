"""A proxy as a function of plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.base import check_base
from .._validation.data import check_factors
from .._validation.frames import as_table, column_names, frame_library, plain
from .._validation.labels import in_order
from .._validation.learners import categories_of, quiet_values


@dataclass(frozen=True)
class Function:
    """A wrapper that calls a proxy with the kind of table that it expects."""

    proxy: Any
    columns: list[Any] | None
    library: Any
    names: list[Any]
    #: The entries of each column of text. The arrays hold their positions instead.
    text: dict[int, pd.Index] = field(default_factory=dict)

    @classmethod
    def on(cls, proxy: Any, X: Data, name: str = "scenarios") -> tuple["Function", Array]:
        """Wrap a proxy for the scenarios ``X``, and also return them as a validated array."""
        numbers, text = _coded(X, categories_of(proxy))
        factors = check_factors(numbers, name=name)
        function = cls.of(proxy, column_names(X), factors.shape[1], frame_library(X))
        return replace(function, text=text), factors

    @classmethod
    def of(
        cls, proxy: Any, given: list[Any] | None, n_factors: int, library: str | None = None
    ) -> "Function":
        """Wrap a proxy. ``given`` holds the user's names for the factors, or is None."""
        fitted = getattr(proxy, "feature_names_in_", None)
        columns = list(fitted) if given is None and fitted is not None else given
        names = columns or [f"x{j}" for j in range(n_factors)]
        if hasattr(proxy, "n_features_in_") and fitted is None:
            columns = None
        return cls(proxy, columns, library, names)

    def __call__(self, X: Array) -> Array:
        """Return the value in each row."""
        return by_blocks(lambda rows: quiet_values(self.proxy, self.table(rows)), X)

    @property
    def categorical(self) -> set[int]:
        """The factors that have no values between their categories."""
        return {*self.text, *categories_of(self.proxy)}

    def table(self, X: Array) -> Data:
        """Return rows as the proxy receives them."""
        if not self.text:
            return as_table(X, self.columns, self.library)
        table = self.decoded(X)
        if self.columns is None:
            return table.to_numpy(object)
        if self.library is None:
            return table
        columns = {name: table[name].tolist() for name in table}
        return nw.from_dict(columns, backend=self.library).to_native()

    def coded(self, X: Data, name: str) -> Data:
        """Replace the text in another table of the same factors by its positions."""
        table = pd.DataFrame(plain(X)).copy() if self.text else X
        for j, entries in self.text.items():
            if table.shape[1] != len(self.names) or not table.iloc[:, j].isin(entries).all():
                raise ValueError(
                    f"{name} must have the factors {self.names}, and {self.names[j]!r} must be "
                    f"one of {list(entries)}."
                )
            table.isetitem(j, entries.get_indexer(table.iloc[:, j]))
        return table

    def decoded(self, X: Array) -> pd.DataFrame:
        """Return rows as a pandas table, with their text."""
        table = pd.DataFrame(X, columns=self.names)
        for j, entries in self.text.items():
            table.isetitem(j, entries.take(X[:, j].astype(int)).array)
        return table

    def typical(self, X: Array, weights: Array | None) -> Array:
        """Return the mean of each factor, or its likeliest category."""
        typical = np.average(X, axis=0, weights=weights)
        for j in self.categorical:
            levels, level_of = np.unique(X[:, j], return_inverse=True)
            typical[j] = levels[np.bincount(level_of, weights).argmax()]
        return typical

    def base(self, base: Data, X: Array, weights: Array | None) -> Array:
        """Return the base scenario as an array. If ``base`` is None, it is the typical row."""
        if base is None:
            return self.typical(X, weights)
        if self.text:
            base = plain(base)
            row = base.squeeze(axis=0) if isinstance(base, pd.DataFrame) else base
            base = np.array(in_order(row, self.names, "base"), object).ravel()
            for j, entries in self.text.items():
                if len(base) != len(self.names) or base[j] not in entries:
                    raise ValueError(
                        f"base must have a value for each factor, and that of {self.names[j]!r} "
                        f"must be one of {list(entries)}."
                    )
                base[j] = entries.get_loc(base[j])
            base = base.tolist()
        return check_base(base, self.names)


def _coded(X: Data, encoded: Mapping[int, Array]) -> tuple[Data, dict[int, pd.Index]]:
    """Replace each column of text by the positions of its entries, and return those too."""
    table, text = pd.DataFrame(plain(X), copy=False).infer_objects(), {}
    for j, (_, column) in enumerate(table.items()):
        is_number = pd.api.types.is_numeric_dtype(column)
        if not is_number and (j in encoded or pd.to_numeric(column, errors="coerce").isna().all()):
            every = pd.Series([*column.unique(), *encoded.get(j, ())])
            text[j] = every.factorize(sort=True, use_na_sentinel=False)[1]
            table.isetitem(j, text[j].get_indexer(column))
    return table if text else X, text
