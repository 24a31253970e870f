"""What a signal is assumed to be: priors, noise, and what history teaches."""
