"""The sparse model: a Gaussian Markov random field with precision τ(κ²I + L + aL²)."""
