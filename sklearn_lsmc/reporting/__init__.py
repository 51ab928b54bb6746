"""One HTML file for the person who signs the figure."""

from ._write import write_report

__all__ = ["write_report"]
