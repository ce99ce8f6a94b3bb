"""From models, tables and files to a checked holdout. All input checks live here."""
