"""Jobs on logged and registered models: compare, check, monitor, repair and adapt."""
