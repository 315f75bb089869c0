"""HDF5 and NetCDF: where their arrays lie, and what the CF and NeXus conventions say of them."""
