"""Which column is the time, and which period each row is in."""
