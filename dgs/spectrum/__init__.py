"""The partial eigensolver."""
