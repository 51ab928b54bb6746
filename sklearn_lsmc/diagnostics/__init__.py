"""Assess the accuracy of a fitted proxy, and plot it."""

from ._goodness import goodness_of_fit, quantile_grid
from ._report import ValidationReport, validation_report
from ._risk_displays import RiskProfileDisplay, ValidationDisplay
from ._screen import screen_data
from ._slice_displays import ClusterDisplay, ProxySliceDisplay

__all__ = [
    "ClusterDisplay",
    "ProxySliceDisplay",
    "RiskProfileDisplay",
    "ValidationDisplay",
    "ValidationReport",
    "goodness_of_fit",
    "quantile_grid",
    "screen_data",
    "validation_report",
]
