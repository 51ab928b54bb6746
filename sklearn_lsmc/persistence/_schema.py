"""The classes that a proxy file may name. A name in a file is only ever looked up in this list.

The list includes the classes that this library's ``basis``, ``measures`` and ``regressors``
packages export. Each of them declares its own saved state. Changing that state changes the file
format, so raise ``FORMAT_VERSION`` and keep reading the old format.
"""

import inspect

from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import Pipeline

from .. import basis, measures, regressors
from ..basis._polynomials import PolynomialBasis
from ..horizons import PathRegressor
from ..horizons._date_regressor import DateRegressor
from ..regressors._rolled import RolledProxy
from ._sklearn_state import SKLEARN_CLASSES

FORMAT, FORMAT_VERSION = "sklearn_lsmc.proxy", 5

_EXPORTED = [getattr(each, name) for each in (basis, measures, regressors) for name in each.__all__]
_OWN = [item for item in _EXPORTED if inspect.isclass(item) and not inspect.isabstract(item)]
_OWN += [RolledProxy, PathRegressor, DateRegressor]
#: Further classes, which are fully described by the arguments of their constructors.
_PLAIN = [KFold, GroupKFold, ShuffleSplit, TimeSeriesSplit, Pipeline, PolynomialBasis]
CLASSES: dict[str, type] = {cls.__name__: cls for cls in [*_OWN, *_PLAIN, *SKLEARN_CLASSES]}
