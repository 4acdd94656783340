"""The surrogates, and the V-update that maximises their utility."""
