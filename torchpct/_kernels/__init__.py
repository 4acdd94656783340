"""All that Numba compiles, and the only package that imports it.

runtime          how kernels are compiled, cached and run
interior_point   the V-update
trust_region     the ascent to a local optimum, around the V-update
duality          the duality layers of the `learned` method
"""
