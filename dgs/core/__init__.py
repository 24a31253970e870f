"""Errors, progress, seeds and kernel compilation: what every other folder needs."""
