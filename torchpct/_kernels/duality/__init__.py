"""Kernels for inference with the duality layers, in single precision. `learned/duality/` has the mathematics.

    driver.py              the entry: the loop over samples and layers
    interpreter.py         runs the recorded layer, whose instructions `opcodes.py` defines
    links_kernel.py        the beams, the receivers and their gains, by the filters of `mmse_filters.py`
    controller_kernel.py   the graph network that corrects the step sizes
    exact_rates.py         the rates of the final beams, in double precision

All rows of the sample at hand lie in one array of floats, `mem`. A row is named by its *address*, the index
of its first entry. Rows are padded to whole vectors, and the values in the padding mean nothing.
"""
