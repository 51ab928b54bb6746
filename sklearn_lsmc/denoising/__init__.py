"""Removing noise from simulated values, using the random numbers that caused it."""

from ._denoise import denoise

__all__ = ["denoise"]
