"""Duality layers, unrolled networks and their checkpoints. Nothing here imports Lightning."""
