"""Simulators of financial and insurance products, which generate scenarios and noisy values."""

from .._simulation.simulator import Simulator
from .._utils.moved import moved
from ._barrier import HedgedBarrierSimulator
from ._bermudan import AboveEuropean, BermudanOptionSimulator, European, OptionProblem
from ._endowment import ParticipatingEndowmentSimulator
from ._gmib import GMIBSimulator
from ._heston import HestonSimulator
from ._models.forward_rates import TimeStep
from ._put import PutSimulator
from ._rainbow import RainbowSimulator
from ._swaption import SwaptionProblem, SwaptionSimulator

__all__ = [
    "BermudanOptionSimulator",
    "GMIBSimulator",
    "HedgedBarrierSimulator",
    "HestonSimulator",
    "ParticipatingEndowmentSimulator",
    "PutSimulator",
    "RainbowSimulator",
    "Simulator",
    "SwaptionSimulator",
]

moved("simulators._base", Simulator=Simulator)
moved("simulators._european", European=European, AboveEuropean=AboveEuropean)
moved("simulators._stopping", OptionProblem=OptionProblem, SwaptionProblem=SwaptionProblem)
moved("simulators._models.forward_rates", Step=TimeStep)
