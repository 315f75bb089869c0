"""Measurements on real images. Run each from the repository's root, with ``python -m``."""
