"""Compiled kernels that work on one sample in each SIMD lane. Imported only when `fast` is set."""
