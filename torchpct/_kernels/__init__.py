"""All the code that Numba compiles. No other package imports Numba.

runtime          how kernels are compiled and cached, their SIMD vectors, and the threads that run them
interior_point   the V-update, which maximises a concave surrogate of the utility, and its derivative
trust_region     the ascent to a local optimum, which calls the V-update at each step
duality          inference with the duality layers of the `learned` method
"""
