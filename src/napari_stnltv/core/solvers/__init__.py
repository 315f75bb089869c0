"""The solvers. Each is a generator of iterates, and `loop` decides when to stop."""
