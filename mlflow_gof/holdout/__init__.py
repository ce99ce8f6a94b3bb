"""Which rows and columns are tested, and which of those rows are independent."""
