"""Every size limit of the package. Each is checked before the memory is allocated."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """The most of something that the package accepts, and why."""

    most: int
    unit: str
    reason: str

    def check(self, count: int, subject: str, remedy: str) -> None:
        """Refuse a count above the limit, saying what needs it and what to do."""
        if count > self.most:
            raise ValueError(
                f"{subject} needs {count:,} {self.unit}; the limit is {self.most:,}. {remedy}"
            )


DEGREE = Limit(50, "degrees in one factor", "Higher powers carry no digits in the tails.")
SOLVED_TERMS = Limit(10_000, "terms in one regression", "Their Gram matrix takes 800 MB.")
BASIS_TERMS = Limit(100_000, "terms in one basis", "One block of rows then takes 200 MB.")
SELECTED_TERMS = Limit(2_000, "selected terms", "Their candidates' cross products take 1 GB.")
POSTERIOR_TERMS = Limit(
    2_000, "coefficients in one network or spline", "Their covariance takes 50 MB of a proxy file."
)
BLENDED_FACTORS = Limit(199, "factors in a Bayesian blend", "Its spline then reaches that limit.")
CLUSTERS = Limit(100, "clusters", "The gate grows with the square of their number.")
SHOCKS = Limit(4_000, "shocks per path", "Their covariance matrix then takes a minute to factor.")
CONTROLS = Limit(1_000, "controls", "Their regression then has as many terms as a fit has rows.")
CELLS = Limit(10**9, "numbers in one array", "Such a design, sample or path set takes 8 GB.")
SOBOL_DIMENSIONS = Limit(21_201, "Sobol dimensions", "SciPy has direction numbers for no more.")
TIME_STEPS = Limit(4_096, "time steps", "The matrix that orders their shocks takes 130 MB.")
FOURIER_NODES = Limit(2**22, "Fourier nodes", "Each Heston price then takes a second.")
WORKBOOK_CELLS = Limit(2_000_000, "formulas in a workbook", "It then takes a minute to open.")
WORKBOOK_FACTORS = Limit(150, "factors in a workbook", "A formula holds 8,192 characters.")
FILE_BYTES = Limit(10**8, "bytes in a proxy file", "Reading more could exhaust memory.")
FILE_DEPTH = Limit(32, "levels of nesting in a proxy file", "Real proxies need under half.")
