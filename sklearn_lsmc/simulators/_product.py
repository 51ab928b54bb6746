"""What the built-in simulators share."""

from .._simulation.simulator import Simulator
from .._storable import Stamped
from .._typing import Array, Data
from .._validation.parameters import check_number


class Product(Stamped, Simulator):
    """A simulator with checks on its parameters and on scenarios."""

    def _check(self, names: str, **bounds: float) -> None:
        """Check that each of the space-separated parameters is a number within the bounds."""
        for name in names.split():
            check_number(getattr(self, name), name, **bounds)

    def as_scenarios(self, X: Data) -> Array:
        """Check scenarios: prices and forward rates are positive, and no volatility negative."""
        X = super().as_scenarios(X)
        for name, column in zip(self.feature_names, X.T, strict=True):
            if name.startswith(("spot", "forward")):
                _refuse(column <= 0, name, column, "above")
            elif name == "volatility":
                _refuse(column < 0, name, column, "at least")
        return X


def _refuse(bad: Array, name: str, column: Array, bound: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise ValueError(
            f"Column {name!r} of X must be {bound} zero; row {row} holds {column[row]:g}."
        )


def spot_names(n_assets: int) -> tuple[str, ...]:
    """Name the factors of a product on several stocks."""
    return tuple(f"spot_{i + 1}" for i in range(n_assets))
