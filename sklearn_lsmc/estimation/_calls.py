"""Checking a simulator, and calling a proxy on its scenarios."""

from typing import Any

from .._simulation.model import check_definition, scenario_frame
from .._simulation.simulator import Simulator
from .._typing import Array
from .._validation.learners import predicted_values


def check_simulator(simulator: Any, sampler: str = "random") -> None:
    """Refuse anything but a complete simulator."""
    if not isinstance(simulator, Simulator):
        raise ValueError(f"simulator must be a Simulator instance; got {simulator!r}.")
    check_definition(simulator, sampler)


def proxy_values(proxy: Any, simulator: Simulator, X: Array) -> Array:
    """Evaluate an estimator or a function; it gets a data frame if it was fitted on one."""
    named = any(hasattr(o, "feature_names_in_") for o in (proxy, getattr(proxy, "__self__", None)))
    return predicted_values(proxy, scenario_frame(simulator, X) if named else X)
