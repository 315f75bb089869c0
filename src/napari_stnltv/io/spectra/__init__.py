"""Reference spectra, from tables and spectral libraries."""
