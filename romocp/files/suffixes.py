"""The endings that name a format, for the results that several writers share."""

HDF5 = (".h5", ".hdf5")
PARAVIEW = (".vtu", ".pvd")
PICTURES = (".png", ".svg", ".pdf")
