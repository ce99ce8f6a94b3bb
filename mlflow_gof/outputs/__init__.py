"""From whatever a model returns to a probability for each row and class."""
