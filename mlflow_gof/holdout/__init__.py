"""From arrays and frames to a checked holdout: labels, probabilities, features and doubts."""
