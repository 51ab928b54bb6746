"""Early exercise: stopping rules learned from simulated paths, and bounds on the true price."""

from ._bounds import PriceBounds, price_bounds
from ._display import ExerciseBoundaryDisplay
from ._policy import LongstaffSchwartzPolicy
from ._problem import StoppingProblem

__all__ = [
    "ExerciseBoundaryDisplay",
    "LongstaffSchwartzPolicy",
    "PriceBounds",
    "StoppingProblem",
    "price_bounds",
]
