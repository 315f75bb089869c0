"""Judging a restoration where the truth is known: simulated measurements, and metrics."""
