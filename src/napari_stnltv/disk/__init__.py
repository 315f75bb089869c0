"""Making files appear whole, on every system. Nothing here knows what they hold."""
