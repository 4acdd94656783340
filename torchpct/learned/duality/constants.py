"""Numbers that the PyTorch layers and their compiled twins share."""

# Diagonal loading, relative to the trace, that keeps a covariance invertible in single precision.
LOADING = 1e-6
# The least mean squared error that single precision can tell from 0.
LEAST_ERROR = 1e-5
# Of the matrix whose top eigenvector is a first receiver.
SQUARINGS = 5
# A controller's first layers have biases of their own, and the rest share the last of them.
DISTINCT_LAYERS = 10
# The fields of `Corrections`.
OUTPUTS = 16
# After the first so many layers, the controller's shifts fade, and each of its answers serves several layers.
EARLY_LAYERS, HELD_LAYERS = 14, 3
