"""Studies that estimate a capital figure by asking any cash-flow model for valuations in rounds."""

from ._display import StudyDisplay
from ._study import RiskStudy

__all__ = ["RiskStudy", "StudyDisplay"]
