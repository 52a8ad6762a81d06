"""Finite elements: from a description to matrices, exactly at one parameter or as affine sums."""
