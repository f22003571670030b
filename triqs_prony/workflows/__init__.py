"""Read what other codes write, and write what they read."""

from .abinit import continue_abinit
from .dcore import continue_dcore
from .green import GreenSpectra, continue_green
from .solid_dmft import continue_solid_dmft

__all__ = ["GreenSpectra", "continue_abinit", "continue_dcore", "continue_green", "continue_solid_dmft"]
