"""Load a logged model, and run it on a table to get its raw output."""
