"""What the jobs read from MLflow and write to it: runs, results, models and lineage."""
