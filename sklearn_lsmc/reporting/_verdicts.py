"""A check's possible verdicts, and how often each statistical check may fail by chance."""

import math
from enum import Enum
from typing import NamedTuple

from scipy import stats


class FalseAlarms:
    """The probability that each statistical check fails although nothing is wrong.

    In any one report they add up to about 4.5%. That leaves a little for the screening of data and
    for tests that hold only approximately, so that a sound figure gets a failed check in under 5%
    of reports.
    """

    #: This rate is shared among a study's rounds. With up to five rounds tested, the limit on the
    #: bias is below 3 standard errors.
    ROUNDS = 0.015
    #: This is the only direct test of the stated interval, so it gets the next largest rate.
    INTERVAL = 0.0125
    #: A report without a study has a second proxy instead of rounds. Its two tests share the rate
    #: that the rounds would have had.
    SECOND_FIGURE, MISSED_PATTERN = 0.01, 0.005
    #: The fitting residuals test the interval less directly, so they get a smaller rate.
    RESIDUALS = 0.0075
    #: These two rates are reached only by a proxy whose true error is just at the tolerance.
    MEAN_ERROR = 0.0025
    TYPICAL_ERROR = 0.0025
    #: This rate is shared among the covered figures, and is also reached only by a biased proxy.
    COVERED = 0.0025
    #: This rate is shared among the lines of business.
    LINES = 0.005


#: A check that an error is small passes only if the evidence shows it with this confidence.
CONFIDENCE_TO_PASS = 0.95


class Verdict(Enum):
    """The outcomes of a check, in the order in which a report lists them."""

    FAILED = "failed"
    #: There is evidence, but too little to pass or to fail.
    INCONCLUSIVE = "inconclusive"
    #: The data that the check needs was not given.
    NOT_MADE = "not made"
    PASSED = "passed"


class Check(NamedTuple):
    """What was tested, the verdict, and the reason."""

    name: str
    verdict: Verdict
    detail: str


def factual_check(name: str, passes: bool, detail: str) -> Check:
    """Return a check of a plain fact, which either passes or fails."""
    return Check(name, Verdict.PASSED if passes else Verdict.FAILED, detail)


def statistical_verdict(fails: bool, passes: bool) -> Verdict:
    """Return the verdict of a statistical test, which may neither fail nor pass."""
    return Verdict.FAILED if fails else Verdict.PASSED if passes else Verdict.INCONCLUSIVE


def critical_value(chance: float, degrees_of_freedom: float = math.inf) -> float:
    """Return the value that Student's t exceeds with probability ``chance``."""
    return float(stats.t.isf(chance, degrees_of_freedom))
