"""Finds the sets of rows on which a model fails, and tests them on other rows."""
