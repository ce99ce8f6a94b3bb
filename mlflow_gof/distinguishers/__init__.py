"""Learners that score how synthetic each label would look on each row."""
