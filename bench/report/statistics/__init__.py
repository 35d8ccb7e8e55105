"""Intervals for the differences between methods."""
