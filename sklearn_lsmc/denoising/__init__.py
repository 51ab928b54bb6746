"""Taking noise out of simulated values, with the random numbers that caused it."""

from ._denoise import denoise

__all__ = ["denoise"]
