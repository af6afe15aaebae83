"""Numba kernels: every loop over rows or non-zeros. All of them release the GIL."""
