"""The default distinguisher: it learns how the truth departs from the model."""
