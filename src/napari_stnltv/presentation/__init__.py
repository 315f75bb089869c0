"""Showing a result to people: the colours of its channels, and the report."""
