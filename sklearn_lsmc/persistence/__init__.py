"""Save, load and export a fitted proxy."""

from ._export.source import export_source, fingerprint
from ._export.workbook import export_workbook
from ._files import load_proxy, save_proxy
from ._terms import polynomial_terms

__all__ = [
    "export_source",
    "export_workbook",
    "fingerprint",
    "load_proxy",
    "polynomial_terms",
    "save_proxy",
]
