"""Hot pixels and cosmic rays: what is sharper than any optics could make it, in few bands."""
