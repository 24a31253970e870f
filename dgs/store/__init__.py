"""What dgs writes: runs, checkpoints and reconstructions, each whole or not at all."""
