"""Green's functions as text.

`table` gives the numbers. A file of one of the `codes` is read as that code wrote it. For any other, `inference` gives
the layout, `axes` β and the statistic, and `functions` what it holds.
"""

from .columns import TextData
from .reader import read_text
from .table import is_text
from .writer import has_text_suffix, write_text

__all__ = ["TextData", "has_text_suffix", "is_text", "read_text", "write_text"]
