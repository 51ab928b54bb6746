"""Reading a model's results, checking them, and entering them into a study."""
