"""The mathematics, on NumPy, SciPy and Numba alone. Private: import from `napari_stnltv`."""
