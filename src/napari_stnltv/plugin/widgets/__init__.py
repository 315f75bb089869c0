"""The dock widgets, and the panels that they are built on."""
