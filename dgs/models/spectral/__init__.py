"""The spectral model: a Gaussian prior on the coefficients of k basis vectors."""
