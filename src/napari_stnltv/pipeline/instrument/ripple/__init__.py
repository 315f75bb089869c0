"""A periodic ripple, as electrical pick-up adds it to whatever is recorded."""
