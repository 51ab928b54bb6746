"""Least-squares Monte Carlo proxies and capital figures as scikit-learn estimators."""

from ._utils.warnings import DataWarning, ExtrapolationWarning
from ._version import __version__ as __version__
from .basis import HingeTransformer, OrthonormalBasisTransformer, SingularBasisTransformer
from .denoising import denoise
from .exercise import LongstaffSchwartzPolicy
from .measures import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from .regressors import (
    AdaptiveLSMCRegressor,
    AnchoredRegressor,
    AutoLSMCRegressor,
    BayesianLSMCRegressor,
    FeatureClusteredRegressor,
    LassoLSMCRegressor,
    LSMCRegressor,
    NeuralLSMCRegressor,
    ResponseClusteredRegressor,
    ResponseClusteredRegressorCV,
    SplineLSMCRegressor,
    WeightedTwoPassRegressor,
)
from .scoring import RiskMeasureScorer
from .study import RiskStudy

__all__ = [
    "AdaptiveLSMCRegressor",
    "AnchoredRegressor",
    "AutoLSMCRegressor",
    "BayesianLSMCRegressor",
    "DataWarning",
    "ExceedanceProbability",
    "ExpectedExcess",
    "ExpectedShortfall",
    "ExtrapolationWarning",
    "FeatureClusteredRegressor",
    "HingeTransformer",
    "LSMCRegressor",
    "LassoLSMCRegressor",
    "LongstaffSchwartzPolicy",
    "NeuralLSMCRegressor",
    "OrthonormalBasisTransformer",
    "ResponseClusteredRegressor",
    "ResponseClusteredRegressorCV",
    "RiskMeasureScorer",
    "RiskStudy",
    "SingularBasisTransformer",
    "SplineLSMCRegressor",
    "ValueAtRisk",
    "WeightedTwoPassRegressor",
    "denoise",
]
