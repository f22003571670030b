"""What the user gets back: the result classes, their report and their default grid, and how they are loaded."""

from ..compatibility import moved_from_results

__getattr__ = moved_from_results
