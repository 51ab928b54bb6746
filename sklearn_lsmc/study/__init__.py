"""Studies that estimate a capital figure by asking any cash-flow model for valuations in rounds."""

from .._utils.moved import moved
from ._display import StudyDisplay
from ._storage import old_formats
from ._study import RiskStudy

__all__ = ["RiskStudy", "StudyDisplay"]

moved("estimation._rounds.campaign", Campaign=old_formats.Campaign, Round=old_formats.Round)
moved("estimation._rounds.outlook", Outlook=old_formats.Outlook)
moved("estimation._rounds.records", Added=old_formats.Added, Runs=old_formats.Runs)
