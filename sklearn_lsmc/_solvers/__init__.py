"""Numerical routines that work on plain arrays.

Design matrices have one row per term and one column per scenario, so that each term is contiguous
in memory.
"""
