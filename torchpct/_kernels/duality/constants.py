"""Numbers and rules that the PyTorch layers and their compiled twins share."""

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
# After the first so many layers, the controller's shifts fade.
EARLY_LAYERS = 14


def is_held(step: int) -> bool:
    """Whether a layer takes the controller's last answer, which changes less and less."""
    return step > EARLY_LAYERS and (step - 1) % (3 if step <= 2 * EARLY_LAYERS else 9) > 0
