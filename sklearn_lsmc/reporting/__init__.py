"""An HTML report for the person who signs the capital figure."""

from ._write import write_report

__all__ = ["write_report"]
