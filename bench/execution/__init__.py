"""Carries a graph of jobs out: in this process, on local workers or on Slurm."""
