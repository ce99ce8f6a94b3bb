"""Where the model is wrong, in the user's own column names and values."""
