"""EPW's prefix.imag_iso_T: the frequencies in eV, Eliashberg's Z, the gap function Δ, and perhaps a fourth column."""

import re
from dataclasses import replace

from ....errors import InputError
from ....inputs.item import Frequencies, Item
from ..axes import frequency_grid
from ..columns import Given, Layout, TextData, split_curves
from ..table import TextFile

_HEADER = re.compile(r"\bznorm\W+w\W.*\bdelta\W+w\b", re.IGNORECASE)
_OTHER_FILES = {
    r"\benk\b": "these are the bands and k-points of imag_aniso",
    r"\bre\W+delta": "the data is on the real axis already",
}


def recognize(file: TextFile) -> bool:
    return any(map(_HEADER.search, file.table.heading))


def read(file: TextFile, given: Given) -> TextData:
    """Δ(iω), which tends to a constant, and whose spectrum changes sign."""
    table = file.table
    for pattern, cause in _OTHER_FILES.items():
        if re.search(pattern, "\n".join(filter(_HEADER.search, table.heading)), re.IGNORECASE):
            raise InputError(f"by EPW's header, {cause}; give prefix.imag_iso_T")
    if table.width not in (3, 4):
        raise InputError(f"EPW's imag_iso has 3 or 4 columns, not {table.width}; name them with --columns")
    curve, *others = split_curves(table, Layout(("omega", "skip", "re", "skip")[: table.width]))
    if others:
        raise InputError("the frequencies start again, as in files that were joined; give one temperature")
    axis = frequency_grid(curve, replace(given, statistic=given.statistic or "Fermion", signed=True))
    item = Item(Frequencies(axis.omega, axis.statistic), curve.leading + 0j, given.error, is_gap_function=True)
    return TextData({"0": item}, True, ("the gap function Δ in eV, by EPW's header", *axis.notes), signed=True)
