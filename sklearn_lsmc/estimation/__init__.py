"""Estimators of risk figures with error bars, baselines to compare them with, and backtests."""

from .._estimate import Estimate
from .._uncertainty.values import UncertainValues
from ._backtest import backtest
from ._bootstrap import bootstrap_risk
from ._importance import importance_risk
from ._nested import nested_risk
from ._posterior import posterior_risk, uncertain_values
from ._refined import refined_risk
from ._taylor import taylor_proxy

__all__ = [
    "Estimate",
    "UncertainValues",
    "backtest",
    "bootstrap_risk",
    "importance_risk",
    "nested_risk",
    "posterior_risk",
    "refined_risk",
    "taylor_proxy",
    "uncertain_values",
]
