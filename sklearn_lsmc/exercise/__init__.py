"""Early exercise: stopping rules learned from simulated paths."""

from ._policy import LongstaffSchwartzPolicy

__all__ = ["LongstaffSchwartzPolicy"]
