"""Moved."""

from .._utils.plotting import axis_label, shortened, space_ticks

__all__ = ["axis_label", "shortened", "space_ticks"]
