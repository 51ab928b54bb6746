"""Studies that estimate a capital figure by asking any cash-flow model for valuations in rounds."""

from .._utils.moved import moved
from ._storage.old_formats import Attributes, PickledRound
from ._study import RiskStudy
from ._tables import StudyDisplay

__all__ = ["RiskStudy", "StudyDisplay"]

moved("estimation._rounds.campaign", Campaign=Attributes, Round=PickledRound)
moved("estimation._rounds.outlook", Outlook=Attributes)
moved("estimation._rounds.records", Added=Attributes, Runs=Attributes)
