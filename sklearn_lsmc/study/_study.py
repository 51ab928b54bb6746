"""RiskStudy, which spends a budget of inner paths in rounds to estimate one risk figure."""

import math
import numbers
import os
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace as replace_fields
from itertools import chain
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from .._estimate import Estimate
from .._sequential.engine import Engine
from .._utils.storable import Stamped
from .._utils.typing import Data, Sampler, Seed
from .._utils.warnings import warn
from .._validation.frames import column_names
from .._validation.parameters import check_choice, check_flag, check_integer, check_number
from ..measures import RiskMeasure
from . import _rolling, _setup, _tables
from ._answers import figures
from ._cover import read_cover
from ._findings import Stress, StudyFindings
from ._results import telling
from ._running import Checkpoint, StudyRunner
from ._scenarios import read_scenarios
from ._storage.file import StudyFiles
from ._storage.old_formats import contents_of_pickle, upgraded
from ._storage.schema import FORMAT_VERSION, contents_of, engine_from
from ._valuations import named_drivers, named_lines, read_table, read_valuations

OfTable = Callable[[pd.DataFrame], Data]


class RiskStudy(StudyFindings, Stamped):
    """Estimate a capital figure with any cash-flow model, allowing for the proxy's error.

    A study works in rounds. In each round, :meth:`ask` returns a *request*: a table of *runs* for
    your model to value. Each run is a scenario, a number of inner paths and a seed. You pass the
    results to :meth:`tell`. The study then refits its proxy to all the results so far, and directs
    the next round to the scenarios that matter most to the figure. If the model can be called from
    Python, :meth:`run` carries out all the rounds.

    Parameters
    ----------
    scenarios : array-like of shape (n_scenarios, n_features)
        The real-world scenarios. Every column except ``id_column`` is taken to be a risk factor.
    measure : RiskMeasure
        The risk measure to estimate, such as :class:`~sklearn_lsmc.ValueAtRisk`.
    budget : int
        The largest total number of inner paths that the study may ask for.
    n_rounds : int, default=4
        The number of rounds, each with one request. The first round normally has half as many paths
        as a later one.
    max_scenarios : int, default=4096
        The largest number of rows in a request.
    scenario_weight : array-like of shape (n_scenarios,), default=None
        The probability of each scenario. The weights need not add up to one.
    estimator : regressor, default=None
        The regressor to use as the proxy. It must have a method ``sample_y`` that gives posterior
        draws. If None, :class:`~sklearn_lsmc.BayesianLSMCRegressor` is used.
    random_state : int, RandomState or Generator, default=None
        Controls the choice of scenarios, the seeds of the runs, and the fits.
    n_inner : int or collection of int, default=None
        The numbers of paths that the model can simulate in one run, such as ``100`` or ``range(2,
        2001, 2)``. If None, any number is allowed. Use 1 for a model without inner paths.
    id_column : str, default=None
        The name of the column or index of ``scenarios`` that identifies each scenario. The ids
        appear in requests, in :attr:`runs_` and in the report.
    base : array-like of shape (n_features,) or mapping, default=None
        Today's risk factors. :meth:`capital` is measured from the value in this scenario. Unless
        ``base_value`` is given, up to a quarter of the paths are spent on valuing it. With
        ``id_column``, a mapping may include the scenario's id, and a string selects the real-world
        scenario that has this id.
    base_value : float, Estimate or mapping, default=None
        Today's value of the whole firm, if it is already known. With ``lines``, give a mapping from
        each line's name to its value. A known line that is left out is valued at ``base``.
    shocks : list of str, default=None
        The columns of the results that hold the independent standard normal numbers behind each
        path, with the most important first. The study subtracts the noise that these numbers
        predict, as :func:`~sklearn_lsmc.denoise` does. The results must then have one row per path.
    controls : list of str, default=None
        The columns of the results that hold control variates, whose expected value is zero in every
        scenario. An example is a martingale test minus its starting value. Like ``shocks``, they
        are used to remove noise. They can be given per path, or as the mean over each run.
    lines : list of str, default=None
        The columns of the results that hold the values of the lines of business, which add up to
        the simulated value. The results then do not need a column ``value``. See :meth:`allocate`.
    known : callable, default=None
        Returns the part of the value that needs no simulation, such as assets and hedges, from a
        data frame of scenarios. The result has one value per row, or is a data frame with a column
        for each known line. The model's results must leave this part out.
    total : callable, default=None
        Returns the firm's value from a data frame with a column for each line, known ones included.
        It stands for rules such as tax relief and limited liability, and is applied to the lines'
        proxies. If None, the lines are added up. Without ``lines``, the model's column is named
        ``"value"``, and a single known one is named ``"known"``.
    base_gap : {"constant", "drift"}, default=None
        What it means if ``base_value`` differs from the model's own value in the scenario ``base``.
        A ``"constant"``, such as a risk margin, is in every scenario, so it does not change the
        capital: it is added after any ``total``. Paths are then spent on ``base``. A ``"drift"`` is
        a real change up to the horizon, and counts in full. If None, the gap counts in full, with a
        warning if it matters.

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

    #: The budgets of the extensions that were loaded from a checkpoint. A script that is run again
    #: repeats its calls to ``extend``, and these must not be applied twice.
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
        known: OfTable | None = None,
        total: OfTable | None = None,
        base_gap: Literal["constant", "drift"] | None = None,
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
            known=known,
            total=total,
        )
        self._engine, self._files = Engine(ledger), StudyFiles()
        self._has_fixed_seed = isinstance(random_state, numbers.Integral)
        self.base_gap = base_gap

    @classmethod
    def from_results(
        cls,
        scenarios: Data,
        measure: RiskMeasure,
        X: Data,
        values: Data,
        *,
        n_inner: Data = 1,
        std_error: Data = None,
        shocks: Data = None,
        controls: Data = None,
        **settings: Any,
    ) -> Self:
        """Return a finished study of one table of results, for a model that is run only once.

        Parameters
        ----------
        scenarios, measure
            The real-world scenarios and the risk measure, as in :class:`RiskStudy`.
        X : array-like of shape (n_samples, n_features)
            The scenarios that the model valued. They should reach beyond the real-world tail, as
            those of :func:`~sklearn_lsmc.basis.sobol_design` do.
        values : array-like of shape (n_samples,) or (n_samples, n_lines)
            The model's results. Each column of a table is a line of business, unless it is a
            factor, the id column, a shock or a control, or unless ``lines`` leaves it out.
        n_inner, std_error
            The number of paths behind each value, or its standard error, as in :meth:`add`.
        shocks, controls : array-like of shape (n_samples, n_columns) or list of str, default=None
            The numbers that predict the noise of each row, as in :func:`~sklearn_lsmc.denoise`, or
            the names of the columns of ``values`` that hold them.
        **settings
            Any other parameters of :class:`RiskStudy` except ``budget`` and ``n_rounds``, such as
            ``base``, ``base_value``, ``known`` and ``total``.

        Returns
        -------
        RiskStudy
            A study that answers every question, and can be saved, extended and rolled forward.
        """
        if unused := settings.keys() & {"budget", "n_rounds"}:
            raise TypeError(
                f"A table of results needs no {min(unused)}. To add runs, use extend()."
            )
        drivers = {"shocks": shocks, "controls": controls}
        named = named_drivers(drivers)
        if settings.get("lines") is None:
            factors = column_names(scenarios) or column_names(X) or []
            others = [*factors, settings.get("id_column"), *chain(*named.values())]
            settings["lines"] = named_lines(values, others)
        study = cls(scenarios, measure, sys.maxsize, n_rounds=1, **named, **settings)
        engine = study._engine
        engine.ledger = replace_fields(engine.ledger, budget=0, n_rounds=0)
        noise = {"n_inner": n_inner, "std_error": std_error}
        telling.add(engine, read_table(engine.ledger, X, values, drivers, **noise))
        engine.settle()
        return study

    @property
    def base_gap(self) -> str | None:
        """What a gap in the base value means. It can still be set once the study is finished."""
        return self._engine.ledger.base_gap

    @base_gap.setter
    def base_gap(self, base_gap: str | None) -> None:
        if base_gap is not None:
            check_choice(base_gap, "base_gap", ("constant", "drift"))
        if base_gap == "constant" and self._engine.ledger.base is None:
            raise ValueError(
                'base_gap="constant" measures capital from the model\'s own value in the base '
                "scenario, so the study needs base."
            )
        self._engine.set_base_gap(base_gap)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["_contents"] = FORMAT_VERSION, contents_of(self._engine)
        del state["_engine"], state["_files"], state["_has_fixed_seed"]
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
        return {}  # The settings of an older study are upgraded with its other contents.

    def __repr__(self) -> str:
        ledger = self._engine.ledger
        state = f"{len(self._engine.rounds)} of {ledger.n_rounds} rounds, "
        state += f"{self.spent_:,} of {self.budget:,} paths"
        state = state if self.budget else f"a table of {len(ledger.added):,} results"
        return f"RiskStudy({self.measure!r} of {len(ledger.scenarios):,} scenarios; {state})"

    def cover(
        self,
        *,
        measures: Collection[RiskMeasure] = (),
        stresses: Mapping[str, Stress] | None = None,
        modules: Mapping[str, Collection[str]] | None = None,
    ) -> Self:
        """Make the remaining rounds serve further figures, besides the study's own.

        These figures get a third of the study's runs, many of them in moved scenarios, which the
        model must be able to value. On a finished study, call :meth:`extend` as well.

        Parameters
        ----------
        measures : list of RiskMeasure, default=()
            Further measures, such as other levels of the :meth:`distribution`.
        stresses : mapping of str to callable, default=None
            Stresses by name, as in :meth:`stress_test`. They are added to those already covered.
        modules : mapping of str to list of str, default=None
            Risk modules, as in :meth:`allocate`. They replace those already covered.

        Returns
        -------
        self
            The study.
        """
        ledger = self._engine.ledger
        cover = ledger.cover.updated(read_cover(ledger, measures, stresses, modules))
        self._engine.ledger = replace_fields(ledger, cover=cover)
        return self

    def ask(self) -> pd.DataFrame:
        """Return the runs that the model should value next.

        Calling this method again returns those runs of the round that still have no result.

        Returns
        -------
        DataFrame
            The request, with one row per run and an index named ``run``. Its columns are the id
            column if there is one, the factors, ``n_inner`` and ``seed``. The model must use
            different inner paths for each row, even if a scenario occurs twice.
        """
        engine = self._engine
        telling.close_round(engine)
        if self.done:
            raise ValueError(
                "The study is done, so there are no more runs to value. Call estimate() or "
                "capital() for the result, or extend() to spend more paths."
            )
        engine.open_round()
        waiting = np.flatnonzero(engine.ledger.runs.is_pending_in_round)
        return _tables.request(engine.ledger, waiting)

    def ask_validation(self, n: int = 40, *, n_inner: int = 1000) -> pd.DataFrame:
        """Return runs that test the proxy in scenarios that it was not fitted to.

        Half of the scenarios lie in the tail, and the others are spread over the whole
        distribution. Pass the results to :meth:`tell`, and then read :attr:`validation_` or the
        report. Validation runs never enter the fit, and are not charged to the budget. If some
        earlier validation runs still have no result, this method returns those again.

        Parameters
        ----------
        n : int, default=40
            The number of scenarios.
        n_inner : int, default=1000
            The number of paths per scenario. If the model cannot simulate this many in one run,
            each scenario gets several runs.

        Returns
        -------
        DataFrame
            A request in the same form as that of :meth:`ask`.
        """
        engine = self._engine
        shape = _setup.validation_shape(engine.ledger, n, n_inner)
        figures.current_fit(engine)
        if not engine.ledger.runs.is_pending_validation.any():
            engine.open_validation(n, *shape)
        waiting = np.flatnonzero(engine.ledger.runs.is_pending_validation)
        return _tables.request(engine.ledger, waiting)

    def tell(self, results: Data, *, check: bool = True, replace: bool = False) -> Self:
        """Record the model's results, which may come in any order and in any number of parts.

        Invalid input raises a ValueError and leaves the study unchanged. If runs are missing or
        NaN, the study warns and asks for them again. To withdraw a run that cannot be valued, give
        it a value of NaN and an ``n_inner`` of 0.

        Parameters
        ----------
        results : Series or DataFrame
            Either a Series of values indexed by run, or a data frame with a column ``value`` and
            with ``run`` as a column or as its index. The frame may also have ``std_error``, and the
            ``n_inner`` that the model actually used.

            To give one row per path, number the paths of each run in a column named ``path``. The
            study computes a run's mean and standard error once it has all of its paths.

            If the results include seeds, ids or factors, these are compared with the request.
        check : bool, default=True
            Whether to refuse suspect results. Results are suspect if their ids or factors differ
            from the request, if their sign or units contradict earlier results, or if their shocks
            or controls fail their tests. Faulty shocks and controls are never used. With
            ``check=False``, their round is recorded without denoising.
        replace : bool, default=False
            Whether these results correct earlier ones. The finished rounds are then fitted again.

        Returns
        -------
        self
            The study.
        """
        check_flag(check, "check")
        check_flag(replace, "replace")
        telling.tell(self._engine, results, check, replace)
        return self

    def extend(self, budget: int, *, n_rounds: int = 1) -> Self:
        """Add paths and rounds, usually because a finished study is not precise enough.

        Parameters
        ----------
        budget : int
            The number of paths to add to the budget.
        n_rounds : int, default=1
            The number of rounds to add. The unspent paths are shared among all the remaining
            rounds.

        Returns
        -------
        self
            The study. Continue it with :meth:`ask` or :meth:`run`.
        """
        if self._resumed_extensions[:1] == (check_integer(budget, "budget"),):
            warn(
                f"The study in the checkpoint was already extended by {budget:,} paths, so this "
                "call adds none. To spend more paths than that, call extend() again."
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
            The scenarios that were valued, such as those of an existing fitting set.
        values : array-like of shape (n_samples,)
            The value in each scenario. No two values may share their inner paths. In a study with
            lines of business, give a data frame with one column per line. Otherwise the values are
            used only for the total.
        n_inner : int or array-like of shape (n_samples,), default=1
            The number of inner paths that were averaged to get each value.
        std_error : float or array-like of shape (n_samples,), default=None
            The standard error of each value. It sets the weight of the values whose ``n_inner`` is
            1, after errors of about the same size have been averaged. ``n_inner`` is a more
            reliable weight, so give it if you know it.

        Returns
        -------
        self
            The study.
        """
        added = read_valuations(self._engine.ledger, X, values, n_inner, std_error)
        telling.add(self._engine, added)
        return self

    def add_validation(self, X: Data, values: Data, *, std_error: Data = None) -> Self:
        """Test the proxy on accurate values that you already have. They never enter the fit.

        Read the result in :attr:`validation_`, or in the report, which checks the total and each
        line. At least five of the scenarios should lie near the figure.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The scenarios that were valued. Any that the proxy was fitted to are left out.
        values : array-like of shape (n_samples,) or (n_samples, n_lines)
            The accurate values of the simulated lines, with a column for each. Their sum alone will
            do only if the study has no function ``total``.
        std_error : float, mapping or array-like, default=None
            Their standard errors. A number or a single column is that of the lines' sum. A table
            has the columns of ``values``, and a mapping has a number for each line. If None, the
            values are taken to be exact.

        Returns
        -------
        self
            The study.
        """
        accurate = read_valuations(self._engine.ledger, X, values, 1, std_error)
        telling.add_accurate(self._engine, accurate)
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

        If the model raises an exception, the study keeps the results that were finished. Call
        ``run`` again to continue from there.

        Parameters
        ----------
        model : Simulator or callable
            The model. A function is called with part of a request. It must return one value per row
            in the same order, or results in any form that :meth:`tell` accepts.
        sampler : {"sobol", "random"}, default="sobol"
            How a Simulator draws the paths within a run. If all the paths are denoised, independent
            random paths are used whatever this setting, because Sobol paths would then add little.
        tolerance : float, default=None
            If given, the study stops as soon as the proxy's standard error is at most this amount,
            but not before it has finished two rounds.
        checkpoint : str or path, default=None
            A file to which the study is saved as results arrive. If the file already holds a later
            stage of this study, the run continues from there. A few finished runs are first valued
            again, to check that the model has not changed.
        n_jobs : int, default=None
            The number of joblib workers. The result does not depend on it.
        verbose : bool, default=False
            Whether to show a progress bar.
        n_parts : int, default=16
            The number of parts into which each round is split. The model is called once per part.
            Use fewer parts if the model is slow to start, but at least as many as there are
            workers.
        denoise : bool, default=True
            Whether to subtract the noise that a Simulator's shocks predict. This takes a few
            seconds per round, and usually reduces the error as much as a budget many times larger
            would.

        Returns
        -------
        Estimate
            The risk figure, as returned by :meth:`estimate`.
        """
        check_integer(n_parts, "n_parts")
        check_flag(denoise, "denoise")
        check_choice(sampler, "sampler", ("random", "sobol"))
        if tolerance is not None:
            check_number(tolerance, "tolerance", above=0)
        file = Checkpoint(checkpoint, self._files)
        runner = StudyRunner(
            model=model,
            sampler=sampler,
            n_jobs=n_jobs,
            verbose=verbose,
            n_parts=n_parts,
            denoise=denoise,
            checkpoint=file,
        )
        runner.check_model(self._engine.ledger)
        n_extensions = len(self._engine.ledger.extensions)
        self._engine = file.resume(self._engine, runner.value, self._has_fixed_seed)
        resumed = self._engine.ledger.extensions[n_extensions:]
        self._resumed_extensions += tuple(paths for paths, _ in resumed)
        file.save(self._engine)
        try:
            runner.run(self._engine, tolerance or -math.inf)
        finally:
            file.save(self._engine)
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
        known: OfTable | None = None,
        total: OfTable | None = None,
    ) -> Self:
        """Return a study for the next quarter, which needs far fewer paths than this one.

        The new study asks for some of the old runs again, with their old seeds and numbers of
        paths. Most of the noise cancels in the difference between the new and the old values, so a
        few runs are enough to measure the change. If the old runs turn out to be of little use, the
        new study asks for new runs instead, and warns if a full study would be better. This study
        is left unchanged.

        Parameters
        ----------
        budget : int
            The largest total number of inner paths for the new study. A sixteenth of the budget of
            a full study is usually enough.
        scenarios : array-like of shape (n_scenarios, n_features), default=None
            The new real-world scenarios, which must have the same factors. If None, the old
            scenarios are kept.
        scenario_weight : array-like of shape (n_scenarios,), default=None
            The probability of each scenario. If None, the old weights are kept with the old
            scenarios, and new scenarios are weighted equally.
        base : array-like of shape (n_features,) or mapping, default=None
            Today's risk factors. If None, the old base scenario is kept, if there was one. Give it
            in every quarter, so that :meth:`change` can tell a market move from a new portfolio.
        base_value : float, Estimate or mapping, default=None
            Today's value. If None, it is estimated as the old base value plus the change that the
            runs show in the base scenario.
        n_rounds : int, default=2
            The number of rounds. With only one, the study cannot adapt if the tail has moved to
            other scenarios.
        random_state : int, RandomState or Generator, default=None
            Controls the choice of scenarios, the seeds of the runs, and the fits.
        known, total : callable, default=None
            This quarter's functions, if the assets or the rules have changed. If None, the old ones
            are kept.

        Returns
        -------
        RiskStudy
            A new study with the same measure, settings and cover, ready for its first round.
        """
        settings: dict[str, Any] = {"known": known, "total": total, "base_value": base_value}
        settings |= {"n_rounds": n_rounds, "random_state": random_state}
        ledger = _rolling.rolled_ledger(
            self._engine, budget, scenarios, scenario_weight, base, **settings
        )
        has_fixed_seed = isinstance(random_state, numbers.Integral)
        return self._from_parts(Engine(ledger), StudyFiles(), has_fixed_seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the study to a file that every later release can read.

        The file is replaced atomically, so an interruption cannot leave it half written. If it
        holds another study, such as the previous quarter's, a warning says where that one is kept.

        Parameters
        ----------
        path : str or path
            The file to write. It holds the scenarios, the results and the proxy, and no code.

        Raises
        ------
        ValueError
            If saving would overwrite results that someone else has written to the file since this
            study was loaded from it or last saved to it.
        """
        self._files.write(self._engine, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        measure: Any = None,
        estimator: Any = None,
        known: OfTable | None = None,
        total: OfTable | None = None,
    ) -> Self:
        """Read a study that :meth:`save` wrote. No code in the file is run or imported.

        Parameters
        ----------
        path : str or path
            The file to read.
        measure, estimator : default=None
            The study's measure and estimator. They are needed only if the file could not store
            them. This is the case for a class of your own or from another library, a hyperparameter
            search, and a Pipeline with a transformer.
        known, total : callable, default=None
            The study's functions, if it has them. They must reproduce some stored values.

        Returns
        -------
        RiskStudy
            The study as it was when it was saved.

        Raises
        ------
        ValueError
            If the file is truncated or altered, is not a study file, or has a newer format.
        """
        given = {"measure": measure, "estimator": estimator, "known": known, "total": total}
        files = StudyFiles()
        return cls._from_parts(files.read(path, given), files, True)

    @classmethod
    def _from_parts(cls, engine: Engine, files: StudyFiles, has_fixed_seed: bool) -> Self:
        study = cls.__new__(cls)
        vars(study).update(_engine=engine, _files=files, _has_fixed_seed=has_fixed_seed)
        return study
