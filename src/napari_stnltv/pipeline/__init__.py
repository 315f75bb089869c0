"""From a user's array to its restoration. `restore` is the entry, and `run` has the stages.

Below them, imports go down the list: `tiles` and `check`, `methods`, `noise`, `request`.
"""
