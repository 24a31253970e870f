"""Distributed graph sampler."""
