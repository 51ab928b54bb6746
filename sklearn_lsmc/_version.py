"""The release, which saved files and pickles record."""

__version__ = "0.5.0"
