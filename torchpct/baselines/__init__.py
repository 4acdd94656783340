"""The methods that percentile optimisation is compared against."""
