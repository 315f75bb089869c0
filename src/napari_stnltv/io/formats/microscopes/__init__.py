"""The formats of microscopes and their software, each through the library made for it."""
