"""Market models: dynamics and prices, apart from any product."""
