"""Green's functions as text.

`table` gives the numbers. A file of one of the `codes` is read as that code wrote it. For any other, `inference` gives
the layout, `axes` β and the statistic, and `functions` what it holds.
"""
