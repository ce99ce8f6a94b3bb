"""What people read: findings, plots, tables and pages."""
