"""From a table's columns to numbers that a learner can use."""
