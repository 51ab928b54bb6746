"""The simulator base class, shocks and sampling: what estimators of risk need, and no product."""
