"""Between napari's layers and the library's arrays, in both directions."""
