"""The base class of the built-in simulators."""

from typing import Any

from .._simulation.simulator import Simulator
from .._utils.storable import Stamped
from .._utils.typing import Array, Data
from .._validation.labels import in_order, labels_of
from .._validation.parameters import check_number


class BuiltInSimulator(Stamped, Simulator):
    """A simulator with checks on its parameters and on scenarios."""

    def _check(self, names: str, **bounds: float) -> None:
        """Check that each of the space-separated parameters is a number within the bounds."""
        for name in names.split():
            check_number(getattr(self, name), name, **bounds)

    def _pair_by_label(self, parameters: str, names: Any = None) -> None:
        """Put those of the space-separated parameters that have labels into a common order.

        The order is that of ``names`` if it is given, or ``spot_1`` onwards if those are the
        labels. Otherwise it is the order of the first labelled parameter.
        """
        given = {name: getattr(self, name) for name in parameters.split()}
        first = next(filter(None, map(labels_of, given.values())), None)
        if first is None:
            return
        if names is None:
            default_names = spot_names(len(first))
            names = default_names if set(default_names) == set(first) else first
        for name, value in given.items():
            if labels_of(value) is not None:
                object.__setattr__(self, name, in_order(value, names, name).to_numpy())

    def as_scenarios(self, X: Data) -> Array:
        """Validate scenarios. Spots and forwards must be positive, and volatilities at least 0."""
        X = super().as_scenarios(X)
        for name, column in zip(self.feature_names, X.T, strict=True):
            if name.startswith(("spot", "forward")):
                _raise_if_any(column <= 0, name, column, "above")
            elif name == "volatility":
                _raise_if_any(column < 0, name, column, "at least")
        return X


def _raise_if_any(bad: Array, name: str, column: Array, bound: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise ValueError(
            f"Column {name!r} of X must be {bound} zero; row {row} holds {column[row]:g}."
        )


def spot_names(n_assets: int) -> tuple[str, ...]:
    """Return the factor names of a product on several stocks."""
    return tuple(f"spot_{i + 1}" for i in range(n_assets))
