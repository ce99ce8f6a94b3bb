"""What changed between two models on the same rows. The first is the candidate."""
