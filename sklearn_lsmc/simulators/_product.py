"""What the built-in simulators share."""

from .._validation.parameters import check_number
from ._base import Simulator


class Product(Simulator):
    """A simulator with checks on its parameters and on scenarios."""

    def _check(self, names: str, **bounds: float) -> None:
        """Check that each of the space-separated parameters is a number within the bounds."""
        for name in names.split():
            check_number(getattr(self, name), name, **bounds)

    def _lower_bound(self, name: str) -> str | None:
        if name.startswith(("spot", "forward")):
            return "above"
        return "at least" if name == "volatility" else None


def spot_names(n_assets: int) -> tuple[str, ...]:
    """Name the factors of a product on several stocks."""
    return tuple(f"spot_{i + 1}" for i in range(n_assets))
