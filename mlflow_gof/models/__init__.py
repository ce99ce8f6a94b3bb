"""From a logged model and a table to the model's raw output."""
