"""Learners that are solved on all rows at once, in place of the training loop."""
