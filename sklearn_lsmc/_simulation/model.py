"""The interface that sampling needs from a simulator, and checks on it and its scenarios."""

from typing import Any, Protocol

from .._utils.typing import Array
from .._validation.parameters import check_choice, check_integer
from .._validation.paths import check_result


class Model(Protocol):
    """The part of a ``Simulator`` that its author writes."""

    feature_names: Any
    n_outer_shocks: Any
    tail: Any

    @property
    def n_inner_shocks(self) -> Any:
        """The number of shocks per inner path."""

    def outer(self, z: Array) -> Array:
        """Turn shocks into scenarios."""

    def inner(self, X: Array, z: Array) -> Array:
        """Turn scenarios and shocks into cash flows."""

    def prepare_for_workers(self) -> None:
        """Compute in advance anything that all inner paths need."""


def check_definition(model: Model, sampler: str = "random") -> None:
    """Raise an error if an attribute is missing or invalid, or if the sampler is unknown."""
    for name in ("feature_names", "n_outer_shocks", "n_inner_shocks", "tail"):
        if not hasattr(model, name):
            raise TypeError(f"{type(model).__name__} must define the attribute {name}.")
    if isinstance(model.feature_names, str):
        raise TypeError(
            "feature_names must be a tuple of names; got a single string. "
            f"Write ({model.feature_names!r},)."
        )
    check_integer(model.n_outer_shocks, "n_outer_shocks")
    check_integer(model.n_inner_shocks, "n_inner_shocks", 0)
    check_choice(model.tail, "tail", ("upper", "lower"))
    check_choice(sampler, "sampler", ("random", "sobol"))


def checked_outer(model: Model, z: Array) -> Array:
    """Call ``outer``, and check that the result is finite and has the right shape."""
    shape = len(z), len(model.feature_names)
    return check_result(model.outer(z), shape, f"{type(model).__name__}.outer")
