"""Pictures of results. Importing this loads matplotlib."""

from .figure import plot_result
from .lattice import plot_lattice, plot_optics, plot_transport

__all__ = ["plot_lattice", "plot_optics", "plot_result", "plot_transport"]
