"""The TIFF family: one reader, the metadata of each dialect, and the two writers."""
