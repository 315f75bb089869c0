"""From a user's array to its restoration. `restore` is the entry, above four rooms.

Imports go down the list: `tiles`, `methods`, `noise`, `request`.
"""
