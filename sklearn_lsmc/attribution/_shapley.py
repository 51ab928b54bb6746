"""Moved."""

from ._split import along_orders as along_orders
