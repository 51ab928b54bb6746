"""Every class that a proxy file may name, and the fitted state that it holds.

A name in a file is only ever looked up here. Changing an entry changes the format: raise
``FORMAT_VERSION``, and keep reading the old one.
"""

from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from ..basis import OrthonormalBasisTransformer, SingularBasisTransformer
from ..basis._polynomials import PolynomialBasis
from ..measures import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from ..regressors import (
    AdaptiveLSMCRegressor,
    AutoLSMCRegressor,
    FeatureClusteredRegressor,
    LassoLSMCRegressor,
    LSMCRegressor,
    ResponseClusteredRegressor,
    WeightedTwoPassRegressor,
)

FORMAT, FORMAT_VERSION = "sklearn_lsmc.proxy", 1

_POLYNOMIAL = "_basis coef_ powers_ rank_ condition_number_"
_OWN_STATE = {
    LSMCRegressor: _POLYNOMIAL,
    LassoLSMCRegressor: f"{_POLYNOMIAL} alpha_ alphas_ cv_errors_",
    AdaptiveLSMCRegressor: f"{_POLYNOMIAL} _history",
    ResponseClusteredRegressor: (
        "_basis _gate_coef _local_coef cluster_ranges_ n_clusters_ thresholds_ labels_ "
        "gate_degree_ local_degrees_ local_estimators_ classifier_ clusterer_ _clusterer_labels"
    ),
    FeatureClusteredRegressor: (
        "_basis _local_coef _mean _scale cluster_centers_ labels_ local_degrees_"
    ),
    WeightedTwoPassRegressor: "estimator_ first_pass_ threshold_ gamma_",
    AutoLSMCRegressor: "estimators_ weights_ _errors",
    OrthonormalBasisTransformer: "_basis powers_ _quantiles",
    SingularBasisTransformer: "_basis powers_ correlations_ singular_values_",
}
#: Each estimator's fitted attributes. A file spells them without their underscores.
STATE: dict[type, list[str]] = {
    cls: ["n_features_in_", "data_min_", "data_max_", *names.split()]
    for cls, names in _OWN_STATE.items()
}
#: Classes that their constructor's arguments describe in full.
_PLAIN = (
    *(ValueAtRisk, ExpectedShortfall, ExceedanceProbability, ExpectedExcess),
    *(KFold, GroupKFold, ShuffleSplit, TimeSeriesSplit),
    *(Pipeline, PolynomialBasis),
)
CLASSES: dict[str, type] = {cls.__name__: cls for cls in (*STATE, *_PLAIN)}
