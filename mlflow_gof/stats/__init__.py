"""The statistics, on plain arrays: NumPy and SciPy only."""
