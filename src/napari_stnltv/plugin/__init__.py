"""The napari plugin. Its modules import napari and Numba only inside functions, when needed."""
