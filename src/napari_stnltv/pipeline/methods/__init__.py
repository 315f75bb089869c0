"""The plan, which makes every choice once, and the routes that restore a block by it."""
