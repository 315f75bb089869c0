"""Whole lines, or their ends, that are off: by an offset, by a gain, or in a shadow."""
