"""Statistics that several packages share. They work on plain arrays, with NumPy and SciPy only."""
