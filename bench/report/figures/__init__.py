"""Figures of scores and of learned weights."""
