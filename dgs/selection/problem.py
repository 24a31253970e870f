"""The earlier home of the spectral problem."""

from dgs.selection.spectral.problem import Problem

__all__ = ["Problem"]
