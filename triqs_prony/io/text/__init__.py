"""Green's functions as columns of text.

`table` gives the numbers, `inference` their layout, `axes` β and the statistic, and `reader` the functions.
"""

from .columns import TextData
from .reader import read_text
from .table import is_text
from .writer import has_text_suffix, write_text

__all__ = ["TextData", "has_text_suffix", "is_text", "read_text", "write_text"]
