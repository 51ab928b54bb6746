"""Numerical kernels: arrays in, arrays out.

Designs are held with a row a term and a column a scenario, so that each term is contiguous.
"""
