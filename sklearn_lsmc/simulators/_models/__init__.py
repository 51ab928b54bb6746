"""Market models, with their dynamics and pricing formulas. They do not depend on any product."""
