"""Estimates against the bounds and the truth, which enters nowhere else."""
