"""Features for proxy regressions, and evenly spread sets of fitting scenarios."""

from ._conditioning import gram_condition_number, required_scenarios
from ._design import sobol_design
from ._hinges import HingeTransformer
from ._orthonormal import OrthonormalBasisTransformer
from ._singular import SingularBasisTransformer

__all__ = [
    "HingeTransformer",
    "OrthonormalBasisTransformer",
    "SingularBasisTransformer",
    "gram_condition_number",
    "required_scenarios",
    "sobol_design",
]
