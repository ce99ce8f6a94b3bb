"""Turn whatever a model returns into a probability for each row and class."""
