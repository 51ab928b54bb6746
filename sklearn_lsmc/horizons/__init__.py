"""Values at every date along a path: exposure profiles and projected capital."""

from ._capital import project_capital
from ._display import ProfileDisplay
from ._profile import risk_profile
from ._regressor import PathRegressor

__all__ = ["PathRegressor", "ProfileDisplay", "project_capital", "risk_profile"]
