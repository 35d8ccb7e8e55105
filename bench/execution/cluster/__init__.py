"""Sends jobs to Slurm through submitit, and runs them on the node."""
