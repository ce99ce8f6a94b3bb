"""Where a model is wrong, whether that matters, and what would correct it."""
