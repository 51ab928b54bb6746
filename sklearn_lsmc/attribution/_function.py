"""A proxy as a function of plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.parallel import by_blocks
from .._utils.typing import Array, Data
from .._validation.base import check_base
from .._validation.data import check_factors
from .._validation.frames import as_table, column_names, frame_library
from .._validation.learners import quiet_values

#: The proxy is called on blocks of this many rows, as a compromise between overhead and memory.
_BLOCK_ROWS = 2**16


@dataclass(frozen=True)
class Function:
    """A wrapper that calls a proxy with the kind of table that it expects."""

    proxy: Any
    columns: list[Any] | None
    library: str | None
    names: list[Any]

    @classmethod
    def on(cls, proxy: Any, X: Data, name: str = "scenarios") -> tuple["Function", Array]:
        """Wrap a proxy for the scenarios ``X``, and also return them as a validated array."""
        factors = check_factors(X, name=name)
        return cls.of(proxy, column_names(X), factors.shape[1], frame_library(X)), factors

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
        return by_blocks(self._values, X, _BLOCK_ROWS)

    def _values(self, X: Array) -> Array:
        return quiet_values(self.proxy, self.table(X))

    def table(self, X: Array) -> Data:
        """Return rows as the proxy receives them."""
        return as_table(X, self.columns, self.library)

    def base(self, base: Data, X: Array, weights: Array | None) -> Array:
        """Return the base scenario as an array. If ``base`` is None, it is the mean of ``X``."""
        if base is None:
            return np.average(X, axis=0, weights=weights)
        return check_base(base, self.names)
