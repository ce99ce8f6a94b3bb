"""A test of "the probabilities are right" whose level holds at every sample size."""
