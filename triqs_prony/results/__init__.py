"""What the user gets back: the result classes, their report and their default grid, and how they are loaded."""

from ..compatibility import moved_class

__getattr__ = moved_class  # the first release kept its classes here
