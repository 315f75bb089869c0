"""Faults of the detector, which no variance describes: stripes, dead lines and impulses."""
