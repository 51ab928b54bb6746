"""Least-squares Monte Carlo proxies and capital figures as scikit-learn estimators."""

from .basis import OrthonormalBasisTransformer
from .measures import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from .regressors import (
    LSMCRegressor,
    ResponseClusteredRegressor,
)
from .scoring import RiskMeasureScorer

__version__ = "0.1.0"

__all__ = [
    "ExceedanceProbability",
    "ExpectedExcess",
    "ExpectedShortfall",
    "LSMCRegressor",
    "OrthonormalBasisTransformer",
    "ResponseClusteredRegressor",
    "RiskMeasureScorer",
    "ValueAtRisk",
]
