"""Risk figures with error bars, and the baselines and tests that go with them."""

from .._estimate import Estimate
from ._backtest import backtest
from ._taylor import taylor_proxy

__all__ = [
    "Estimate",
    "backtest",
    "taylor_proxy",
]
