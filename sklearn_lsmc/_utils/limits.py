"""The limits of precision and size. Each size is checked before the memory is allocated."""

from dataclasses import dataclass

#: A difference below this share of an amount is only rounding error.
ROUNDING = 1e-9
#: The same for a single sum or product, which is accurate to the last few digits.
LAST_DIGITS = 1e-12
#: A temporary array of this many numbers, or 32 MB, is small beside the rest of a fit.
SPARE_CELLS = 2**22


@dataclass(frozen=True)
class Limit:
    """The largest size of something that the package accepts, with its unit and its reason."""

    most: int
    unit: str
    reason: str

    def check(self, count: int, subject: str, remedy: str) -> None:
        """Raise an error if ``count`` exceeds the limit, naming the cause and the remedy."""
        if count > self.most:
            raise ValueError(
                f"{subject} needs {count:,} {self.unit}; the limit is {self.most:,}. {remedy}"
            )


DEGREE = Limit(50, "degrees in one factor", "Higher powers lose all precision in the tails.")
SOLVED_TERMS = Limit(10_000, "terms in one regression", "Their Gram matrix takes 800 MB.")
BASIS_TERMS = Limit(100_000, "terms in one basis", "One block of rows then takes 200 MB.")
SELECTED_TERMS = Limit(
    2_000, "selected terms", "Their cross products with the candidate terms take 1 GB."
)
POSTERIOR_TERMS = Limit(
    2_000,
    "coefficients in one network, spline or joint fit",
    "Their covariance matrix takes 50 MB in a proxy file.",
)
BLENDED_FACTORS = Limit(
    199, "factors in a Bayesian blend", "The blend's spline then reaches the limit on coefficients."
)
CLUSTERS = Limit(
    100,
    "clusters",
    "The cost of classifying rows into clusters grows with the square of their number.",
)
SHOCKS = Limit(4_000, "shocks per path", "Their covariance matrix then takes a minute to factor.")
CONTROLS = Limit(1_000, "controls", "The regression on them then has about as many terms as rows.")
CELLS = Limit(
    10**9, "numbers in one array", "A design, sample or set of paths of that size takes 8 GB."
)
SOBOL_DIMENSIONS = Limit(21_201, "Sobol dimensions", "SciPy's Sobol sequence supports no more.")
TIME_STEPS = Limit(4_096, "time steps", "The matrix that orders their shocks takes 130 MB.")
FOURIER_NODES = Limit(2**22, "Fourier nodes", "Each Heston price then takes a second.")
WORKBOOK_CELLS = Limit(
    2_000_000, "formulas in a workbook", "The workbook then takes a minute to open."
)
WORKBOOK_FACTORS = Limit(
    150, "factors in a workbook", "Excel allows at most 8,192 characters in a formula."
)
FILE_BYTES = Limit(10**8, "bytes in a proxy file", "Reading more could exhaust memory.")
FILE_DEPTH = Limit(
    32, "levels of nesting in a proxy file", "Real proxies need fewer than half as many."
)
