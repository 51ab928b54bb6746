"""Explain a risk figure: which factors drive it, and which scenario it corresponds to."""

from ._contributions import (
    ContributionDisplay,
    allocate_capital,
    critical_scenario,
    risk_contributions,
)
from ._sensitivity import sensitivities
from ._sobol import sobol_indices

__all__ = [
    "ContributionDisplay",
    "allocate_capital",
    "critical_scenario",
    "risk_contributions",
    "sensitivities",
    "sobol_indices",
]
