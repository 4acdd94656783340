"""Limits of double precision that the rates in PyTorch and the compiled rates share."""

# Beside interference of this many times its power, rounding changes the noise in a covariance by 1e-6.
ILL_CONDITIONED_INR = 1e10
