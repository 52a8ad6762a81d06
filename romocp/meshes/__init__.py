"""Meshes as plain data: built-in grids, mesh files, refinement and topology."""
