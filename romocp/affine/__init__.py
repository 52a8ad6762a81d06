"""The affine system: sums of (weight expression, block), and its value at one parameter."""
