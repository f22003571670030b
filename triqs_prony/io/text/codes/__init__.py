"""The codes whose text files explain themselves. Each is one entry of `CODES`."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ....errors import InputError
from ..columns import FORMATS, Given, TextData
from ..functions import read_columns
from ..table import TextFile
from . import abinit, alf, comscope, dcore, edmft, epw, mqem, smoqydqmc

Reader: TypeAlias = Callable[[TextFile, Given], TextData]


class Code(NamedTuple):
    recognize: Callable[[TextFile], bool]
    read: Reader
    takes_layout: bool = False
    """Whether its header still counts where the user has named the columns, or a code with the same ones."""


# Those that need no table of numbers come first.
CODES = {
    "comctqmc": Code(comscope.is_observables, comscope.read_observables, takes_layout=True),
    "alf": Code(alf.recognize, alf.read),
    "abinit": Code(abinit.recognize, abinit.read),
    "comdmft": Code(comscope.has_comdmft_header, comscope.read_comdmft, takes_layout=True),
    "dcore": Code(dcore.recognize, dcore.read, takes_layout=True),
    "edmft": Code(edmft.recognize, edmft.read, takes_layout=True),
    "epw": Code(epw.recognize, epw.read),
    "smoqydqmc": Code(smoqydqmc.recognize, smoqydqmc.read),
    "mqem": Code(mqem.recognize, mqem.read),
}
FORMAT_NAMES = tuple(FORMATS | CODES)


def checked_format(name: str) -> str:
    """The name of a known format, in its usual spelling."""
    known = str(name).lower().replace("-", "_")
    if known not in FORMAT_NAMES:
        raise InputError(f"the format {name!r} is unknown; choose among {', '.join(FORMAT_NAMES)}, or give --columns")
    return known


def reader_of(file: TextFile, given: Given) -> Reader:
    """That of the code which the user named, or else of the first that knows the file, or else that of any table."""
    named = CODES.get(given.format or "")
    if named and (named.takes_layout or given.columns is None):
        return named.read
    has_layout = given.format is not None or given.columns is not None
    allowed = (code for code in CODES.values() if code.takes_layout or not has_layout)
    return next((code.read for code in allowed if code.recognize(file)), read_columns)
