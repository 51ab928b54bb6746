"""A fitted function as a tree of arithmetic, which estimators build and exports read."""

from .building import formula_of, logits_of
from .nodes import (
    Blend,
    Clip,
    Factors,
    Fence,
    Join,
    Linear,
    Map,
    Mixture,
    Node,
    NoFormulaError,
    Pick,
    Product,
    Take,
    Terms,
    entries_of,
    linear,
)

__all__ = [
    "Blend",
    "Clip",
    "Factors",
    "Fence",
    "Join",
    "Linear",
    "Map",
    "Mixture",
    "NoFormulaError",
    "Node",
    "Pick",
    "Product",
    "Take",
    "Terms",
    "entries_of",
    "formula_of",
    "linear",
    "logits_of",
]
