"""Every class that a proxy file may name. A name in a file is only ever looked up here.

Our own classes are those that their packages export, and each states its own saved state. A change
to that state changes the format: raise ``FORMAT_VERSION``, and keep reading the old one.
"""

import inspect

from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from .. import basis, measures, regressors
from ..basis._polynomials import PolynomialBasis
from ..horizons import PathRegressor
from ..horizons._date_regressor import DateRegressor
from ..regressors._rolled import RolledProxy
from ._borrowed import BORROWED

FORMAT, FORMAT_VERSION = "sklearn_lsmc.proxy", 3

_EXPORTED = [getattr(each, name) for each in (basis, measures, regressors) for name in each.__all__]
_OWN = [item for item in _EXPORTED if inspect.isclass(item) and not inspect.isabstract(item)]
_OWN += [RolledProxy, PathRegressor, DateRegressor]
#: Further classes, which their constructor's arguments describe in full.
_PLAIN = [KFold, GroupKFold, ShuffleSplit, TimeSeriesSplit, Pipeline, PolynomialBasis]
CLASSES: dict[str, type] = {cls.__name__: cls for cls in [*_OWN, *_PLAIN, *BORROWED]}
