"""Pictures of results. Importing this loads matplotlib."""

from .figure import plot_result
from .lattice import plot_lattice

__all__ = ["plot_lattice", "plot_result"]
