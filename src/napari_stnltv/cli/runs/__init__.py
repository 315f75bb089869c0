"""Restoring files: which go where, who may write them, and going on after a stop."""
