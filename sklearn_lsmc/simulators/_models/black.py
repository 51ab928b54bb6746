"""Black's formula."""

import numpy as np
from scipy.special import ndtr

from ..._utils.typing import Array


def black_call(forward: Array | float, strike: Array | float, variance: Array | float) -> Array:
    """Return ``E(S - strike)+`` for a lognormal S with mean ``forward`` and this log-variance."""
    # With this floor, a variance of zero gives the intrinsic value.
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    d1 = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d1) - strike * ndtr(d1 - deviation)


def black_put(forward: Array | float, strike: Array | float, variance: Array | float) -> Array:
    """Return ``E(strike - S)+``, which is the call with forward and strike exchanged."""
    return black_call(strike, forward, variance)
