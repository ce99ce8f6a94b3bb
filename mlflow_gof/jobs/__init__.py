"""Jobs on logged and registered models: compare, check, monitor and repair."""
