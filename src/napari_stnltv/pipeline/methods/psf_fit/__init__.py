"""Fitting the aberration of an objective to the stack that it took."""
