"""The best convex combination of several predictions."""

import numpy as np
from scipy.optimize import nnls

from .._utils.typing import Array

#: A tiny ridge, as a share of the response's variance, that gives tied candidates equal weights.
_TIE_BREAK = 1e-9
#: A ridge, in units of the error that fitting one parameter adds. It spreads the weight over
#: candidates whose differences are within the noise.
_SHRINKAGE = 4.0


def convex_weights(error_products: Array, n_rows: float, variance: float) -> Array:
    """Minimise ``w @ error_products @ w``, plus a ridge, over convex weights ``w``."""
    size = len(error_products)
    scale = max(float(np.diag(error_products).min()), _TIE_BREAK * variance) or 1.0
    values, vectors = np.linalg.eigh(error_products / scale)
    ridge = _SHRINKAGE / n_rows + _TIE_BREAK * max(variance / scale, 1.0)
    root = (vectors * np.sqrt(np.maximum(values, 0.0) + ridge)).T
    # The objective is homogeneous, so replacing the constraint on the sum by a penalty only changes
    # the solution's scale.
    system = np.vstack([root, np.ones(size)])
    target = np.append(np.zeros(size), 1.0)
    weights, _ = nnls(system, target)
    return weights / weights.sum()
