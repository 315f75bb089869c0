"""From a user's array to a core problem and back. Private: import from `napari_stnltv`."""
