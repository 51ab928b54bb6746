"""Save, load and export a fitted proxy."""

from ._files import load_proxy, save_proxy
from ._terms import polynomial_terms

__all__ = ["load_proxy", "polynomial_terms", "save_proxy"]
