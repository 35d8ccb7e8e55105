"""Turns a request into checked runs, and those into a graph of jobs."""
