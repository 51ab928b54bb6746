"""A study: a budget of inner paths, spent in rounds on one figure."""

import math
import numbers
import os
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._estimate import Estimate
from .._sequential.engine import Engine
from .._utils.storable import Stamped
from .._utils.typing import Data, Sampler, Seed
from .._utils.warnings import warn
from .._validation.parameters import check_choice, check_flag, check_integer, check_number
from ..measures import RiskMeasure
from . import _figures, _rolling, _setup, _tables, _telling
from ._checkpoint import Checkpoint
from ._file import StudyFiles
from ._findings import StudyFindings
from ._format_1 import contents_of_pickle
from ._running import Runner
from ._scenarios import read_scenarios
from ._schema import FORMAT_VERSION, contents_of, engine_from, upgraded


class RiskStudy(StudyFindings, Stamped):
    """A capital figure from any cash-flow model, with an interval that includes the proxy's error.

    In each round the study asks for some scenarios to be valued, refits a proxy to all results,
    and moves the next round's paths to the scenarios that decide the figure.

    Parameters
    ----------
    scenarios : array-like of shape (n_scenarios, n_features)
        Real-world scenarios: the risk factors, and no other column except ``id_column``.
    measure : RiskMeasure
        The figure.
    budget : int
        The most inner paths in all.
    n_rounds : int, default=4
        The number of requests. The first has half the paths of a later one.
    max_scenarios : int, default=4096
        The most rows of a request.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        Each scenario's probability, at any scale.
    estimator : regressor, default=None
        Any with ``sample_y``. None is :class:`~sklearn_lsmc.BayesianLSMCRegressor`.
    random_state : int, RandomState or Generator, default=None
        Seeds the requests and the fits.
    n_inner : int or collection of int, default=None
        The numbers of paths that the model can run in one row, such as ``100`` or
        ``range(2, 2001, 2)``. None allows any number. Use 1 for a model without inner paths.
    id_column : str, default=None
        The column of ``scenarios``, or the name of its index, that identifies them. It appears in
        requests, in :attr:`runs_` and in the report.
    base : array-like of shape (n_features,) or mapping, default=None
        Today's risk factors, from whose value :meth:`capital` is measured. Unless ``base_value``
        is given, up to a quarter of the paths go to this scenario. It may include an id, or be
        the text that is the id of one of the scenarios.
    base_value : float, Estimate or mapping, default=None
        Today's value, if it is known already. With ``lines``, give a mapping by line.
    shocks : list of str, default=None
        The columns of the results that hold the independent standard normal numbers behind each
        path, the most important first. The study subtracts the noise that they predict, as
        :func:`~sklearn_lsmc.denoise` does. The results must then have one row per path.
    controls : list of str, default=None
        The columns of the results whose mean is zero in every scenario, such as martingale tests
        less their starting values. They serve the same end, per path or as each run's means.
    lines : list of str, default=None
        The columns of the results that hold lines of business, which add up to the value. The
        results then need no column ``value``. See :meth:`allocate`.

    Examples
    --------
    >>> from sklearn_lsmc import ValueAtRisk
    >>> scenarios = pd.DataFrame({"equity": np.random.default_rng(0).normal(size=10_000)})
    >>> def model(request):
    ...     noise = [np.random.default_rng(seed).normal() for seed in request["seed"]]
    ...     return request["equity"] + noise / np.sqrt(request["n_inner"])
    >>> study = RiskStudy(scenarios, ValueAtRisk(0.99), budget=4_000, random_state=0)
    >>> while not study.done:
    ...     _ = study.tell(model(study.ask()))
    >>> low, high = study.estimate().interval
    >>> low < 2.326 < high
    True
    """

    #: The paths of the extensions that came with a checkpoint, and that the script may repeat.
    _resumed_extensions: tuple[int, ...] = ()

    def __init__(
        self,
        scenarios: Data,
        measure: RiskMeasure,
        budget: int,
        *,
        n_rounds: int = 4,
        max_scenarios: int = 4096,
        scenario_weight: Data = None,
        estimator: Any = None,
        random_state: Seed = None,
        n_inner: int | Collection[int] | None = None,
        id_column: str | None = None,
        base: Data = None,
        base_value: float | Estimate | Mapping[str, float | Estimate] | None = None,
        shocks: Collection[str] | None = None,
        controls: Collection[str] | None = None,
        lines: Collection[str] | None = None,
    ) -> None:
        ledger = _setup.new_ledger(
            read_scenarios(scenarios, scenario_weight, id_column, base),
            measure,
            budget,
            n_rounds=n_rounds,
            max_scenarios=max_scenarios,
            n_inner=n_inner,
            base_value=base_value,
            estimator=estimator,
            random_state=random_state,
            shocks=shocks,
            controls=controls,
            lines=lines,
        )
        self._engine, self._files = Engine(ledger), StudyFiles()
        self._has_fixed_seed = isinstance(random_state, numbers.Integral)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["_contents"] = FORMAT_VERSION, contents_of(state.pop("_engine"))
        del state["_files"], state["_has_fixed_seed"]
        state.pop("_resumed_extensions", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_campaign" in state:
            state["_contents"] = 1, contents_of_pickle(state.pop("_campaign"))
        version, contents = state.pop("_contents")
        super().__setstate__(state)
        self._engine, self._files = engine_from(upgraded(contents, version)), StudyFiles()
        self._has_fixed_seed = True

    @classmethod
    def _parameter_defaults(cls) -> dict[str, Any]:
        return {}  # The schema brings an older study's settings up to date.

    def __repr__(self) -> str:
        engine = self._engine
        return (
            f"RiskStudy({self.measure!r} of {len(engine.ledger.scenarios):,} scenarios; "
            f"{len(engine.rounds)} of {engine.ledger.n_rounds} rounds, "
            f"{self.spent_:,} of {self.budget:,} paths)"
        )

    def ask(self) -> pd.DataFrame:
        """Return the runs to be valued. Until their results are told, it returns the same.

        Returns
        -------
        DataFrame
            Indexed by ``run``: any id column, the factors, ``n_inner``, and a ``seed`` for each
            row. Each row needs inner paths of its own, also where a scenario occurs twice.
        """
        engine = self._engine
        _telling.close_round(engine)
        if self.done:
            raise ValueError(
                "The study is done, and asks for nothing more. See estimate() and capital(), or "
                "call extend() to spend more paths."
            )
        engine.open_round()
        waiting = np.flatnonzero(engine.ledger.runs.is_holding_up_round)
        return _tables.request(engine.ledger, waiting)

    def ask_validation(self, n: int = 40, *, n_inner: int = 1000) -> pd.DataFrame:
        """Return runs that test the proxy in scenarios that the fit has never seen.

        Half of the scenarios lie near the figure, and the others are spread over all. Give the
        results to :meth:`tell`, and read :attr:`validation_` or the report. They never enter the
        fit, and are not charged to the budget. While some of them have no result, this method
        returns those again.

        Parameters
        ----------
        n : int, default=40
            The number of scenarios.
        n_inner : int, default=1000
            The paths in each scenario. If the model cannot run so many in one row, each scenario
            gets several rows.

        Returns
        -------
        DataFrame
            A request, as from :meth:`ask`.
        """
        engine = self._engine
        shape = _setup.validation_shape(engine.ledger, n, n_inner)
        _figures.current_fit(engine)
        if not engine.ledger.runs.is_awaited_validation.any():
            engine.open_validation(n, *shape)
        waiting = np.flatnonzero(engine.ledger.runs.is_awaited_validation)
        return _tables.request(engine.ledger, waiting)

    def tell(self, results: Data, *, check: bool = True, replace: bool = False) -> Self:
        """Record results, in any order and in any number of parts.

        Bad input raises a ValueError and changes nothing. Runs that are missing or NaN are asked
        for again, with a warning. To give one up, tell it as NaN with an ``n_inner`` of 0.

        Parameters
        ----------
        results : Series or DataFrame
            Values indexed by run; or a frame with ``run`` as a column or as its index, ``value``,
            and optionally ``std_error`` and the ``n_inner`` that was really used. If a column
            named ``path`` numbers the paths of each run, each row is one path, and the study
            computes the run's mean and standard error once all of them are there. Any seeds, ids
            and factors that the results repeat are compared with the request's.
        check : bool, default=True
            Whether to refuse results whose ids or factors differ from the request's, whose sign
            or units contradict the earlier ones, or whose shocks or controls fail their tests.
            Faulty shocks and controls are never used: without the check, their round is left
            with its noise.
        replace : bool, default=False
            Whether these results correct earlier ones. The finished rounds are then fitted again.

        Returns
        -------
        self
            The study.
        """
        check_flag(check, "check")
        check_flag(replace, "replace")
        _telling.tell(self._engine, results, check, replace)
        return self

    def extend(self, budget: int, *, n_rounds: int = 1) -> Self:
        """Allow more paths and rounds, usually because a finished study is not precise enough.

        Parameters
        ----------
        budget : int
            The paths to add to the budget.
        n_rounds : int, default=1
            The rounds to add. All the remaining rounds share the paths that are left.

        Returns
        -------
        self
            The study, which goes on with :meth:`ask` or :meth:`run`.
        """
        if self._resumed_extensions[:1] == (check_integer(budget, "budget"),):
            warn(
                f"The checkpoint was already extended by {budget:,} paths, so this call adds "
                "none. To spend more than that, call extend again."
            )
            self._resumed_extensions = self._resumed_extensions[1:]
            return self
        self._engine.ledger = _setup.extended(self._engine, budget, n_rounds)
        self._resumed_extensions = ()
        return self

    def add(self, X: Data, values: Data, *, n_inner: Data = 1, std_error: Data = None) -> Self:
        """Use valuations that you already have. They are not charged to the budget.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Any scenarios, such as a fitting design.
        values : array-like of shape (n_samples,)
            Their values, each from inner paths of its own. In a study with lines, give a data
            frame with a column for each line, or the values inform only the total.
        n_inner : int or array-like of shape (n_samples,), default=1
            How many paths each value is the mean of.
        std_error : float or array-like of shape (n_samples,), default=None
            Each value's standard error. Where ``n_inner`` is 1 it sets the weight, after errors of
            about the same size have been averaged. Give ``n_inner`` if you know it.

        Returns
        -------
        self
            The study.
        """
        added = _setup.checked_valuations(self._engine.ledger, X, values, n_inner, std_error)
        _telling.add(self._engine, added)
        return self

    def run(
        self,
        model: Any,
        *,
        sampler: Sampler = "sobol",
        tolerance: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        n_parts: int = 16,
        denoise: bool = True,
    ) -> Estimate:
        """Value the remaining rounds and any pending validation runs with a Python model.

        If the model raises, the study keeps what was finished, and ``run`` continues from there.

        Parameters
        ----------
        model : Simulator or callable
            A function receives part of a request, and returns its values in order, or anything
            that :meth:`tell` takes.
        sampler : {"sobol", "random"}, default="sobol"
            How a Simulator's paths within a row are drawn, unless they are all denoised. Denoising
            gains about as much from independent paths, so it uses those.
        tolerance : float, default=None
            Stop once the standard error from the proxy is this small, after two rounds at least.
        checkpoint : str or path, default=None
            A study file that is kept up to date. If it holds this study further on, the run
            continues from there, after a few runs have shown that the model is still the same.
        n_jobs : int, default=None
            The number of joblib workers. The result does not depend on it.
        verbose : bool, default=False
            Whether to show a progress bar.
        n_parts : int, default=16
            The calls of the model in a round: fewer if it is slow to start, and at least as many
            as there are workers.
        denoise : bool, default=True
            Whether to subtract the noise that a Simulator's shocks predict. That takes a few
            seconds per round, and usually gains as much as many times the paths would.

        Returns
        -------
        Estimate
            As from :meth:`estimate`.
        """
        check_integer(n_parts, "n_parts")
        check_flag(denoise, "denoise")
        check_choice(sampler, "sampler", ("random", "sobol"))
        tolerance = (
            -math.inf if tolerance is None else check_number(tolerance, "tolerance", above=0)
        )
        runner = Runner(model, sampler, n_parts, n_jobs, verbose, denoise)
        runner.check_model(self._engine.ledger)
        file = Checkpoint(checkpoint, self._files)
        n_extensions = len(self._engine.ledger.extensions)
        self._engine = file.resume(self._engine, runner.value, self._has_fixed_seed)
        resumed = self._engine.ledger.extensions[n_extensions:]
        self._resumed_extensions += tuple(paths for paths, _ in resumed)
        file.save(self._engine)
        runner.run(self._engine, tolerance, file)
        return self.estimate()

    def roll_forward(
        self,
        budget: int,
        *,
        scenarios: Data = None,
        scenario_weight: Data = None,
        base: Data = None,
        base_value: float | Estimate | Mapping[str, float | Estimate] | None = None,
        n_rounds: int = 2,
        random_state: Seed = None,
    ) -> Self:
        """Start the next quarter's study, which needs far fewer paths. This one is unchanged.

        The new study asks for some of the old runs again, with their old seeds and numbers of
        paths. The new values less the old ones have little noise, so few runs show the change. If
        the old runs turn out to be of little use, it warns, and asks for new ones instead.

        Parameters
        ----------
        budget : int
            The most inner paths of the new study. A sixteenth of a full study's usually does.
        scenarios : array-like of shape (n_scenarios, n_features), default=None
            The new real-world scenarios, with the same factors. None keeps the old ones.
        scenario_weight : array-like of shape (n_scenarios,), default=None
            Each scenario's probability. Old weights are kept only with the old scenarios.
        base : array-like of shape (n_features,) or mapping, default=None
            Today's risk factors. None keeps the old base scenario, if there was one.
        base_value : float, Estimate or mapping, default=None
            Today's value. None takes the old base value, plus the change that the runs show in the
            base scenario.
        n_rounds : int, default=2
            The number of requests. With one, the study cannot follow a tail that has moved.
        random_state : int, RandomState or Generator, default=None
            Seeds the requests and the fits.

        Returns
        -------
        RiskStudy
            A study before its first round, with this one's measure and settings.
        """
        settings = {"base_value": base_value, "n_rounds": n_rounds, "random_state": random_state}
        ledger = _rolling.rolled_ledger(
            self._engine, budget, scenarios, scenario_weight, base, **settings
        )
        return self._with(Engine(ledger), StudyFiles(), isinstance(random_state, numbers.Integral))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to a file that every later release can read, in one step.

        Parameters
        ----------
        path : str or path
            The file. It holds the scenarios, the results and the proxy, and no code.

        Raises
        ------
        ValueError
            If someone else has saved results there that this study lacks, since it was loaded
            from that file or last saved to it.
        """
        self._files.write(self._engine, path)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, measure: Any = None, estimator: Any = None
    ) -> Self:
        """Read a study that :meth:`save` wrote. No code in the file is run or imported.

        Parameters
        ----------
        path : str or path
            The file.
        measure, estimator : default=None
            Used only where a file cannot hold them: a class of your own or from another library,
            a search, or a Pipeline with a transformer.

        Returns
        -------
        RiskStudy
            The study, as it was.

        Raises
        ------
        ValueError
            If the file is truncated, altered, not a study, or from a newer format.
        """
        files = StudyFiles()
        return cls._with(files.read(path, measure, estimator), files, True)

    @classmethod
    def _with(cls, engine: Engine, files: StudyFiles, has_fixed_seed: bool) -> Self:
        study = cls.__new__(cls)
        vars(study).update(_engine=engine, _files=files, _has_fixed_seed=has_fixed_seed)
        return study
