"""All that adds up over a model's batches of labels. Nothing here knows of MLflow."""
