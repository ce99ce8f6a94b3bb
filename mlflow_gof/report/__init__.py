"""What people read: text, plots, tables and pages, made from results."""
