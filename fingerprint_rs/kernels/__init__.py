"""Internal: compiling kernels, caching them, and the arithmetic that they share.

A kernel is a function that Numba compiles to machine code.
"""
