"""Reference spectra, and the abundances that they give."""
