"""The steps of each round: planning it, recording its results, and testing the proxy on them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._utils.parallel import single_thread
from .._utils.typing import Array, Data
from .._validation.learners import output_proxies, posterior_draws, quiet_values
from .allocation import fewest_paths
from .denoising import with_round_denoised, with_runs_denoised
from .errors import UNTESTED_WIDENING
from .fit import Fit
from .ledger import Denoising, Ledger, Stream
from .plan import are_new_runs_better, plan_repeats, plan_validation, with_round_planned
from .regression import Repeats
from .tables import Added, InnerPaths, Results

#: A test of a proxy takes this many draws, which estimate a standard error to within about 9%.
TEST_DRAWS = 60
#: If the proxy states its error correctly, the mean squares of the bias and of the surprise are
#: about one. Chance adds more than these amounts in about one study in twenty, so they are
#: subtracted before the error is widened.
_CHANCE_ALLOWANCE = 2.0, 1.0
#: The widening uses the last two rounds, with these weights. The proxy has since been fitted to
#: whatever it missed in the earlier round, so that round counts as at most this many standard
#: errors.
_ROUND_WEIGHTS, _EARLIER_ROUND_CAP = (1, 2), 3.0


class Round(NamedTuple):
    """The summary of a finished round.

    ``error`` is the proxy's standard error for ``figure``, before it is multiplied by ``widening``.
    ``bias`` is the mean of the results minus their predictions, and ``surprise`` is how far those
    moved when the proxy was refitted. Both are in standard errors, and NaN if nothing was tested.
    """

    figure: float
    error: float
    bias: float
    surprise: float
    widening: float


@dataclass(frozen=True, eq=False)
class Baseline:
    """The proxy that the next results will test, and how many valuations it was fitted to.

    The baseline is set when a round is planned or closed, and is the warm start of later fits. A
    fit in the middle of a round never becomes the baseline, so asking for an interim estimate does
    not change the study's later results.
    """

    proxy: Any
    line_proxies: tuple[Any, ...]
    n_valued: int

    @classmethod
    def of(cls, fit: Fit) -> "Baseline":
        """Keep the proxies of a fit."""
        separate_lines = () if output_proxies(fit.proxy) else fit.line_proxies
        return cls(fit.proxy, separate_lines, fit.ledger.n_valued)

    def as_fit(self, ledger: Ledger) -> Fit:
        """Return the proxies as a fit, although the ledger may have newer valuations."""
        return Fit(ledger, self.proxy, self.line_proxies)


class Engine:
    """The state of a study: its ledger, its finished rounds and its baseline proxy.

    Every step depends only on these three, so a study that is saved and loaded gives the same
    results as one that was never interrupted.
    """

    def __init__(
        self, ledger: Ledger, rounds: list[Round] | None = None, baseline: Baseline | None = None
    ) -> None:
        self.ledger = ledger
        self.rounds = rounds or []
        self.baseline = baseline
        self._cached_fit: Fit | None = None

    @property
    def is_open(self) -> bool:
        """Whether a round is planned and not yet closed."""
        return bool(self.ledger.runs.round.max(initial=0) > len(self.rounds))

    @property
    def done(self) -> bool:
        """Whether the rounds or the budget are used up."""
        ledger = self.ledger
        is_spent = ledger.budget - ledger.spent < fewest_paths(ledger)
        is_used_up = len(self.rounds) >= ledger.n_rounds or is_spent
        return is_used_up and not self.is_open

    def fit(self) -> Fit:
        """Return the fit to every valuation so far."""
        n_valued = self.ledger.n_valued
        if self._cached_fit is None or self._cached_fit.ledger.n_valued != n_valued:
            if self.baseline is None:
                self._cached_fit = Fit.of(self.ledger)
            elif self.baseline.n_valued == n_valued:
                self._cached_fit = self.baseline.as_fit(self.ledger)
            else:
                starts = self.baseline.proxy, self.baseline.line_proxies
                self._cached_fit = Fit.of(self.ledger, *starts)
        return self._cached_fit

    def set_base_gap(self, base_gap: str | None) -> None:
        """Say what a gap in the base value means. The fit is read again, and does not change."""
        self.ledger, self._cached_fit = replace(self.ledger, base_gap=base_gap), None

    def widening(self) -> float:
        """Return the factor by which the proxy's standard error is multiplied."""
        if not self.rounds:  # Only a proxy that will steer its own runs has to be tested first.
            return 1.0 if self.ledger.is_of_table else widening([])
        return self.rounds[-1].widening

    def open_round(self, *, sobol: bool = False, hint: Array | None = None) -> None:
        """Plan the next round, unless one is open.

        ``hint`` may hold rough values of the scenarios, to guide the first round.
        """
        if self.is_open:
            return
        ledger = self.ledger
        fit = self.fit() if ledger.n_valued else None
        number = len(self.rounds) + 1
        # Old runs may not reach a covered figure, so an extension gives those figures new ones.
        is_extension = number > ledger.n_rounds - sum(rounds for _, rounds in ledger.extensions)
        earlier = ledger.repeated_origin and not (is_extension and ledger.cover) and ledger.earlier
        if earlier and (planned := plan_repeats(ledger, earlier, fit, number)):
            self.ledger = replace(ledger, runs=ledger.runs.extended(planned))
        else:
            self.ledger = with_round_planned(
                ledger, fit, number, sobol=sobol, hint=hint, widening=self.widening()
            )
        self.baseline = None if fit is None else Baseline.of(fit)

    def open_validation(self, n: int, n_inner: int, n_repeats: int) -> None:
        """Plan ``n_repeats`` validation runs in each of ``n`` scenarios."""
        planned = plan_validation(self.ledger, self.fit(), n, n_inner, n_repeats)
        self.ledger = replace(self.ledger, runs=self.ledger.runs.extended(planned))

    def record(
        self,
        results: Results,
        held_paths: InnerPaths | None = None,
        paths: InnerPaths | None = None,
    ) -> None:
        """Record results, corrections and withdrawals. All results of runs pass through here.

        ``held_paths`` replaces the stored paths of the runs that are still incomplete. ``paths``
        holds the individual paths behind ``results``, with the shocks and controls for denoising.
        """
        runs, state = self.ledger.runs, self.ledger.denoising
        paths = InnerPaths.empty() if paths is None else paths
        is_late = runs.round[paths.run] <= len(self.rounds)
        waiting = state.waiting.without(results.run)
        if waiting.has_same_columns(paths):
            waiting = waiting.extended(paths.take(~is_late))
        corrected = runs.take(results.run[runs.is_told[results.run]])
        is_correction = len(corrected) > 0 or not results.n_inner.all()
        held = self.ledger.held_paths if held_paths is None else held_paths
        ledger = replace(
            self.ledger,
            runs=runs.with_results(results),
            held_paths=held.without(results.run),
            denoising=replace(state, waiting=waiting, past=state.past.without(results.run)),
            n_corrections=self.ledger.n_corrections + is_correction,
        )
        if not ledger.runs.is_pending_in_round.any():
            _require_something_to_fit(ledger)
        ledger = with_runs_denoised(ledger, paths.take(is_late))
        if corrected.take(corrected.round <= len(self.rounds)).n_valued:
            replay = _replayed(ledger, len(self.rounds))
            self.rounds, self.baseline = replay.rounds, replay.baseline
            ledger = replace(ledger, earlier=replay.ledger.earlier)
        if is_correction:
            self._cached_fit = None
        self.ledger = ledger

    def add(self, added: Added) -> None:
        """Record valuations that the study did not ask for."""
        self.ledger = replace(self.ledger, added=self.ledger.added.extended(added))

    def close_round_if_complete(self) -> None:
        """If no result is missing, refit the proxy, test the baseline and record the round."""
        ledger = self.ledger
        if not self.is_open or ledger.runs.is_pending_in_round.any():
            return
        _require_something_to_fit(ledger)
        if len(ledger.denoising.waiting):
            self.ledger = ledger = with_round_denoised(ledger)
            self._cached_fit = None
        if (origin := ledger.repeated_origin) and are_new_runs_better(self.fit(), origin):
            self.ledger = ledger = _marked(ledger, is_outdated=True)
            self._cached_fit = None
        fit, check = self.fit(), (math.nan, math.nan)
        if self.baseline:
            check = _check_round(self.baseline.as_fit(ledger), fit, len(self.rounds) + 1)
        factor = widening([*((each.bias, each.surprise) for each in self.rounds), check])
        factor = max(factor, fit.source.least_widening)
        self.rounds.append(Round(fit.figure.value, fit.figure.error, *check, factor))
        self.settle()

    def settle(self) -> None:
        """Make the current fit the baseline, and keep some results of the total near its values."""
        ledger, fit = self.ledger, self.fit()
        if ledger.firm.total:  # Its limits often bind only in the tail, where the runs lie.
            X = np.vstack([ledger.added.X, ledger.factors(ledger.runs)])
            lines = np.column_stack([fit.predict_parts(X), ledger.firm.known_values(X)])
            self.ledger = replace(ledger, firm=ledger.firm.with_total_tried(lines))
        self.baseline = Baseline.of(fit)

    def refit_baseline(self, n_valued: int) -> None:
        """Fit the baseline again, after loading a file that could not store its proxy."""
        runs, added = self.ledger.runs, self.ledger.added
        closed = runs.take((runs.round <= len(self.rounds)) & runs.enters_fit)
        added = added.take(np.arange(len(added)) < n_valued - closed.n_valued)
        fit = Fit.of(replace(self.ledger, runs=closed, added=added))
        self.baseline = replace(Baseline.of(fit), n_valued=n_valued)


def _replayed(ledger: Ledger, n_rounds: int) -> Engine:
    """Close the finished rounds again, using the corrected values."""
    # The paths of the open round must not be denoised until that round closes.
    ledger = _marked(replace(ledger, denoising=Denoising()), is_outdated=False)
    replay, runs = Engine(ledger), ledger.runs
    for number in range(1, n_rounds + 1):
        replay.ledger = replace(replay.ledger, runs=runs.take(runs.round <= number))
        replay.close_round_if_complete()
    return replay


def _marked(ledger: Ledger, is_outdated: bool) -> Ledger:
    earlier = ledger.earlier and replace(ledger.earlier, is_outdated=is_outdated)
    return replace(ledger, earlier=earlier)


def _require_something_to_fit(ledger: Ledger) -> None:
    if not ledger.n_valued:
        raise ValueError(
            "These results would withdraw every run of the first round, and leave nothing to fit. "
            "Nothing was recorded. Value some of the runs, or first pass other valuations to "
            "add()."
        )


@single_thread()
def _check_round(before: Fit, fit: Fit, number: int) -> tuple[float, float]:
    """Return the bias and the surprise of round ``number``, which tests the fit ``before`` it."""
    ledger = fit.ledger
    (X, *_), results = zip(*(_new_values(part.ledger, number) for part in fit.parts), strict=True)
    if len(X) < 2:
        return math.nan, math.nan
    values, shares = before.totals(X, np.column_stack(results)), fit.relevance_at(X) + 1e-12
    proxies, rng = (before.firm_proxy, fit.firm_proxy), ledger.stream(Stream.CHECKS, number - 1)
    return _compare(*proxies, ledger.named(X), values, shares / shares.sum(), rng)


def _new_values(ledger: Ledger, number: int) -> tuple[Array, Array]:
    """Return the factors and the values of a round's runs for the study's own figure."""
    runs = ledger.runs.told()
    runs = runs.take((runs.round == number) & ~runs.is_cover)
    if not (origin := ledger.repeated_origin):
        return ledger.factors(runs), runs.value
    repeats = Repeats.of(ledger, origin)
    is_new, values = repeats.runs.round == number, repeats.without_old_noise()
    X = np.vstack([ledger.factors(runs), repeats.X[is_new]])
    return X, np.append(runs.value, values[is_new])


def _compare(
    before: Any, after: Any, X: Data, values: Array, shares: Array, rng: np.random.Generator
) -> tuple[float, float]:
    predicted = quiet_values(before, X)
    moves = posterior_draws(before, X, TEST_DRAWS, rng) - predicted
    residuals = values - predicted
    mean = float(shares @ residuals)
    # This floor on the variance keeps rounding errors from counting when the proxy is exact.
    rounding = (1e-6 * np.ptp(values) + 1e-12 * np.abs(values).max()) ** 2 + 1e-300
    noise = np.sum((shares * (residuals - mean)) ** 2)
    bias = mean / math.sqrt(noise + np.mean((moves @ shares) ** 2) + rounding)
    moved = shares @ (quiet_values(after, X) - predicted) ** 2
    return bias, math.sqrt(moved / (np.mean(moves**2 @ shares) + rounding))


def widening(checks: list[tuple[float, float]]) -> float:
    """Return the factor by which the proxy has understated its error in recent rounds."""
    available = np.array([check for check in checks if not math.isnan(check[0])])
    if not len(available):
        return UNTESTED_WIDENING
    squares = available[-2:] ** 2
    squares[:-1] = np.minimum(squares[:-1], _EARLIER_ROUND_CAP**2)
    mean_squares = np.average(squares, axis=0, weights=_ROUND_WEIGHTS[-len(squares) :])
    return math.sqrt(max(1.0, *(mean_squares - _CHANCE_ALLOWANCE)))
