"""The base class of simulators, which provides sampling for any product that subclasses it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.parallel import root_seed
from .._utils.typing import Array, Data, Sampler, Seed
from .._validation.data import check_factors, check_values
from .._validation.frames import as_table
from .._validation.parameters import check_flag, check_integer
from ..basis._sobol import warn_if_unbalanced
from .model import check_definition
from .sampling import denoised_values, draw_scenarios, draw_values, inner_dimensions


class Simulator(ABC):
    """Base class for a product that is simulated from independent standard normal shocks.

    A subclass defines the four required attributes below, and the methods :meth:`outer` and
    :meth:`inner`. Both must be pure functions, and should use the first shocks for what matters
    most. The subclass inherits Sobol sampling, antithetic variates and parallel runs, and works
    with every estimator of risk. A given seed produces the same numbers for any ``n_jobs`` and any
    joblib backend.

    Attributes
    ----------
    feature_names : tuple of str
        The names of the risk factors at the horizon.
    n_outer_shocks, n_inner_shocks : int
        The number of shocks per scenario, and the number per inner path.
    tail : {"upper", "lower"}
        The adverse tail: ``"upper"`` if large values are bad, and ``"lower"`` if small ones are.
    initial_value : float, optional
        The value today. Only :meth:`to_loss` needs it.

    Examples
    --------
    >>> class Forward(Simulator):
    ...     feature_names, tail = ("spot",), "lower"
    ...     n_outer_shocks = n_inner_shocks = 1
    ...
    ...     def outer(self, z):
    ...         return 100 + 20 * z
    ...
    ...     def inner(self, X, z):
    ...         return X[:, 0] + 20 * z[:, 0] - 100
    >>> X, y = Forward().sample(1_000, antithetic=True, random_state=0)
    >>> bool(np.allclose(y, X[:, 0] - 100))
    True
    """

    if TYPE_CHECKING:
        # A product may define each as an attribute or as a property.
        feature_names: Any
        n_outer_shocks: Any
        n_inner_shocks: Any
        tail: Any
        initial_value: Any

    @abstractmethod
    def outer(self, z: Array) -> Array:
        """Turn shocks into real-world states at the horizon.

        Parameters
        ----------
        z : ndarray of shape (n, n_outer_shocks)
            Independent standard normal shocks.

        Returns
        -------
        ndarray of shape (n, n_features)
            The scenarios.
        """

    @abstractmethod
    def inner(self, X: Array, z: Array) -> Array:
        """Turn each scenario and its shocks into one cash flow, discounted to the horizon.

        Parameters
        ----------
        X : ndarray of shape (n, n_features)
            The scenarios.
        z : ndarray of shape (n, n_inner_shocks)
            Independent standard normal shocks.

        Returns
        -------
        ndarray of shape (n,)
            One cash flow per row. Its conditional mean, given the scenario, is the scenario's
            value.
        """

    def exact_value(self, X: Data) -> Array:
        """Return the value in each scenario without simulation, if the product has a formula.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The scenarios.

        Returns
        -------
        ndarray of shape (n,)
            The expected cash flow of :meth:`inner` in each scenario.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no exact value; use sample_values with a large n_inner."
        )

    def sample(
        self,
        n: int,
        *,
        n_inner: int = 1,
        antithetic: bool = False,
        as_frame: bool = False,
        sampler: Sampler = "random",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        denoise: bool = False,
    ) -> tuple[Data, Data]:
        """Draw scenarios and a noisy value for each one, as data for fitting a proxy.

        Parameters
        ----------
        n : int
            The number of scenarios.
        n_inner : int, default=1
            The number of inner paths that are averaged for each value.
        antithetic : bool, default=False
            Whether each inner path is also run with its shocks negated, at twice the cost.
        as_frame : bool, default=False
            Whether to return a DataFrame and a Series.
        sampler : {"random", "sobol"}, default="random"
            Whether to draw independent shocks or Sobol points. With up to six factors, the outer
            and the inner shocks come from one scrambled Sobol sequence.
        random_state : int, RandomState or Generator, default=None
            Seeds the shocks.
        n_jobs : int, default=None
            The number of joblib workers.
        verbose : bool, default=False
            Whether to show a progress bar.
        denoise : bool, default=False
            Whether to subtract the noise that each path's shocks predict, as
            :func:`~sklearn_lsmc.denoise` does. The paths are the same either way.

        Returns
        -------
        X : ndarray or DataFrame of shape (n, n_features)
            The scenarios. :meth:`sample_scenarios` draws the same ones from the same seed.
        y : ndarray or Series of shape (n,)
            Their noisy values.
        """
        n_inner = check_integer(n_inner, "n_inner")
        check_flag(antithetic, "antithetic")
        check_flag(denoise, "denoise")
        seed = root_seed(random_state)
        X = draw_scenarios(self, n, sampler=sampler, seed=seed, n_jobs=n_jobs, verbose=verbose)
        options: dict[str, Any] = {
            "sampler": sampler,
            "seed": seed,
            "antithetic": antithetic,
            "dimensions": inner_dimensions(self),
            "n_jobs": n_jobs,
            "verbose": verbose,
        }
        if denoise and self.n_inner_shocks:
            y = denoised_values(self, X, n_inner, **options)
        else:
            y = np.empty(len(X))
            for rows, (mean, _) in draw_values(self, X, n_inner, **options):
                y[rows] = mean
        if as_frame:
            return as_table(X, list(self.feature_names)), pd.Series(y, name="value", copy=False)
        return X, y

    def sample_scenarios(
        self,
        n: int,
        *,
        as_frame: bool = False,
        sampler: Sampler = "random",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Data:
        """Draw real-world scenarios at the horizon.

        Parameters
        ----------
        n : int
            The number of scenarios.
        as_frame : bool, default=False
            Whether to return a DataFrame.
        sampler, random_state, n_jobs, verbose
            As in :meth:`sample`.

        Returns
        -------
        ndarray or DataFrame of shape (n, n_features)
            The scenarios.
        """
        seed = root_seed(random_state)
        X = draw_scenarios(self, n, sampler=sampler, seed=seed, n_jobs=n_jobs, verbose=verbose)
        return as_table(X, list(self.feature_names)) if as_frame else X

    def sample_values(
        self,
        X: Data,
        *,
        n_inner: int = 1,
        antithetic: bool = False,
        return_std: bool = False,
        sampler: Sampler = "random",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Any:
        """Value the given scenarios by inner simulation.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The scenarios.
        n_inner, antithetic
            As in :meth:`sample`.
        return_std : bool, default=False
            Whether to also return the standard error of each value. It treats the paths as
            independent, so it overstates the error of Sobol paths.
        sampler : {"random", "sobol"}, default="random"
            ``"sobol"`` spreads the paths evenly within each scenario. The noise of different
            scenarios stays independent. If ``X`` is a Sobol design, shocks that followed the same
            sequence would bias a regression on it.
        random_state, n_jobs, verbose
            As in :meth:`sample`.

        Returns
        -------
        values : ndarray of shape (n,)
            The mean cash flow in each scenario.
        std_error : ndarray of shape (n,)
            The standard error of each value. It is returned only if ``return_std`` is True.
        """
        check_definition(self, sampler)
        X, n_inner = self.as_scenarios(X), check_integer(n_inner, "n_inner")
        check_flag(antithetic, "antithetic")
        if return_std and n_inner < 2:
            raise ValueError(
                "return_std needs n_inner of at least 2, because one path gives no standard error; "
                "got 1."
            )
        if sampler == "sobol":
            warn_if_unbalanced(n_inner, "n_inner")
        values, errors = np.empty(len(X)), np.empty(len(X) if return_std else 0)
        blocks = draw_values(
            self,
            X,
            n_inner,
            sampler=sampler,
            seed=root_seed(random_state),
            antithetic=antithetic,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        for rows, (mean, squares) in blocks:
            values[rows] = mean
            if return_std:
                errors[rows] = np.sqrt(squares / (n_inner * (n_inner - 1)))
        return (values, errors) if return_std else values

    def to_loss(self, values: Data) -> Array:
        """Convert values at the horizon to losses relative to today's value, without discounting.

        Parameters
        ----------
        values : float or array-like of shape (n,)
            Values, or a VaR or expected shortfall of them.

        Returns
        -------
        float or ndarray of shape (n,)
            ``initial_value - values`` if ``tail`` is ``"lower"``, and ``values - initial_value`` if
            it is ``"upper"``.
        """
        check_definition(self)
        if not hasattr(type(self), "initial_value") and "initial_value" not in vars(self):
            raise ValueError(
                f"to_loss needs initial_value, which {type(self).__name__} does not define. "
                "Set that attribute to the value today."
            )
        values = check_values([values])[0] if np.ndim(values) == 0 else check_values(values)
        change = values - self.initial_value
        return change if self.tail == "upper" else -change

    def prepare_for_workers(self) -> None:  # noqa: B027
        """Compute anything that all inner paths need, before the simulator is sent to workers."""

    def as_scenarios(self, X: Data) -> Array:
        """Validate scenarios and convert them to an array, as is useful in :meth:`exact_value`.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The scenarios. A data frame must have the columns ``feature_names``.

        Returns
        -------
        ndarray of shape (n, n_features)
            The scenarios, as finite numbers in double precision.
        """
        return check_factors(X, self.feature_names)
