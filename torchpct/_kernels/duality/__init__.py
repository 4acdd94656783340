"""The duality layers, for inference in single precision."""
