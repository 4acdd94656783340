"""Numbers and rules that the duality layers in PyTorch share with their kernels. It does not import Numba."""

# Diagonal loading, relative to the trace, that keeps a covariance invertible in single precision.
LOADING = 1e-6
# The least mean squared error that single precision can tell from 0.
LEAST_MSE = 1e-5
# How often `initial_receivers` squares its matrix, which makes 2⁵ steps of the power method.
SQUARINGS = 5
# The controller has biases for this many layers. Later layers share the last of them.
LAYER_BIASES = 10
# The number of fields of `Corrections`.
OUTPUTS = 16
# After this many layers the controller runs less often, and its shifts of the targets fade.
EARLY_LAYERS = 14


def reuses_corrections(step: int) -> bool:
    """Whether layer `step`, counted from 1, skips the controller and reuses its last corrections.

    They change less and less, so it runs in every third layer after the 14th, and every ninth after the 28th.
    """
    return step > EARLY_LAYERS and (step - 1) % (3 if step <= 2 * EARLY_LAYERS else 9) > 0
