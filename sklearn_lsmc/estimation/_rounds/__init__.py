"""Rounds of valuations toward one figure: what studies and ``refined_risk`` share."""
