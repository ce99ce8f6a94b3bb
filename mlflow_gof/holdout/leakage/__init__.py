"""Columns that were recorded after the outcome, and so give the label away."""
