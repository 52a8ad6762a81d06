"""Krylov methods and preconditioners for one sparse matrix, which know nothing of control problems."""
