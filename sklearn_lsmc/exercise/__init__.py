"""Early exercise: stopping rules learned from simulated paths, and bounds on the true price."""

from .._utils.moved import moved
from ._bounds import ExerciseBoundaryDisplay, PriceBounds, price_bounds
from ._policy import LongstaffSchwartzPolicy
from ._problem import StoppingProblem
from ._values import HoldingModel

__all__ = [
    "ExerciseBoundaryDisplay",
    "LongstaffSchwartzPolicy",
    "PriceBounds",
    "StoppingProblem",
    "price_bounds",
]

moved("exercise._display", ExerciseBoundaryDisplay=ExerciseBoundaryDisplay)
moved("exercise._holding", HoldingModel=HoldingModel)
