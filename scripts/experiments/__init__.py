"""The experiments that scripts/paper.py runs."""
