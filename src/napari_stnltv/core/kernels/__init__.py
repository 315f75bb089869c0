"""Compiled loops and their thread pool: the only place that knows memory layouts."""
