"""The long-term scheduler."""
