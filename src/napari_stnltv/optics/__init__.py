"""Point spread functions. Files and restorations both use them, so they lie below either."""
