"""Checks on parameters, data, weights and the estimators that users plug in."""
