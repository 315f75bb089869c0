"""Cutting a job to fit the memory, and running the pieces here or on a cluster."""
