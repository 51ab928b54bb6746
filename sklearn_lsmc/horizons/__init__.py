"""Values at every date along a path: exposure profiles and projected capital."""

from .._utils.moved import moved
from ._capital import project_capital
from ._profile import ProfileDisplay, risk_profile
from ._regressor import PathRegressor
from ._walk import PathSource

__all__ = ["PathRegressor", "ProfileDisplay", "project_capital", "risk_profile"]

moved("horizons._display", ProfileDisplay=ProfileDisplay)
moved("horizons._source", PathSource=PathSource)
