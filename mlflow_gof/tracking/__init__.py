"""MLflow plumbing: runs, logging, model sources and lineage."""
