"""Checking a simulator, and calling a proxy on its scenarios."""

from typing import Any

from .._simulation.model import check_definition
from .._simulation.simulator import Simulator
from .._utils.typing import Array, Data
from .._validation.frames import as_table
from .._validation.learners import quiet_values


def check_simulator(simulator: Any, sampler: str = "random") -> None:
    """Raise an error unless this is a ``Simulator`` with all the required attributes."""
    if not isinstance(simulator, Simulator):
        raise ValueError(f"simulator must be a Simulator instance; got {simulator!r}.")
    check_definition(simulator, sampler)


def as_proxy_input(proxy: Any, simulator: Simulator, X: Array) -> Data:
    """Return scenarios as a data frame if the proxy was fitted on one."""
    owner = getattr(proxy, "__self__", proxy)
    if not hasattr(owner, "feature_names_in_"):
        return X
    return as_table(X, list(simulator.feature_names), getattr(owner, "frame_library_", None))


def proxy_values(proxy: Any, simulator: Simulator, X: Array) -> Array:
    """Evaluate an estimator or a function, without warning about extrapolation."""
    return quiet_values(proxy, as_proxy_input(proxy, simulator, X))
