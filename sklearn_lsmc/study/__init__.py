"""Rounds of ask and tell toward one capital figure, with any cash-flow model."""

from ._display import StudyDisplay
from ._study import RiskStudy

__all__ = ["RiskStudy", "StudyDisplay"]
