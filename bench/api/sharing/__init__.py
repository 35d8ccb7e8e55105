"""Passing runs between stores, and checking and thinning a store."""
