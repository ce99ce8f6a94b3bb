"""Migrations of what earlier releases stored. Nothing else knows of old formats."""
