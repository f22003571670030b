"""From the bytes of a text file to a rectangle of finite numbers, with the text around it."""

import cmath
import codecs
import csv
import gzip
import re
import zlib
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from os import PathLike
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...inputs.frequencies import matsubara_grid

# From the bytes of a text file to its lines.

# 10⁵ frequencies of 14 orbitals, with errors and at full precision, take 140 MB.
MAX_TEXT_BYTES = 256 * 2**20
_PROBE_BYTES = 4096
_GZIP_MARK = b"\x1f\x8b"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_PLAIN_SPELLINGS = (
    ("\r\n", "\n"),
    ("\r", "\n"),
    ("\N{ZERO WIDTH NO-BREAK SPACE}", ""),  # a byte-order mark, also in the middle of joined files
    ("\N{ZERO WIDTH SPACE}", ""),
    ("\x1a", ""),  # DOS's end of file
    ("\N{MINUS SIGN}", "-"),
    ("\N{EN DASH}", "-"),
)


def is_text(path: str | PathLike[str]) -> bool:
    """Whether `path` is a readable file that starts as text does, or is packed with gzip."""
    try:
        if not Path(path).is_file():
            return False
        with open(path, "rb") as file:
            start = file.read(_PROBE_BYTES)
    except OSError:
        return False
    return start.startswith(_GZIP_MARK) or _starts_as_text(start)


def read_lines(path: str | PathLike[str]) -> list[str]:
    """The lines without their ends. The last one is empty if the file ends with a line end."""
    try:
        too_large = Path(path).stat().st_size > MAX_TEXT_BYTES
        with open(path, "rb") as file:
            raw = b"" if too_large else file.read(MAX_TEXT_BYTES + 1)  # a pipe has no size
    except OSError as problem:
        raise InputError(f"cannot read {path} ({problem.strerror}); check the path and its permissions") from None
    is_packed = raw.startswith(_GZIP_MARK) and len(raw) <= MAX_TEXT_BYTES
    if is_packed:
        raw = _unpacked(raw, path)
    if too_large or len(raw) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is{', unpacked,' if is_packed else ''} larger than the limit of {MAX_TEXT_BYTES // 2**20} MB "
            "for text; keep fewer rows or orbitals"
        )
    if not _starts_as_text(raw[:_PROBE_BYTES]):
        raise InputError(f"{path} is not a text file; unpack it, or export it as columns of numbers")
    text = _decode(raw, _encoding(raw[:_PROBE_BYTES]))
    for spelling, plain in _PLAIN_SPELLINGS:
        text = text.replace(spelling, plain)
    return text.split("\n")


def _unpacked(packed: bytes, path: str | PathLike[str]) -> bytes:
    """At most one byte more than the limit, however much the file holds."""
    try:
        with gzip.open(BytesIO(packed)) as file:
            return file.read(MAX_TEXT_BYTES + 1)
    except EOFError:
        raise InputError(f"{path} is a gzip file that is cut off; copy it again") from None
    except (OSError, zlib.error) as problem:
        raise InputError(f"{path} is a damaged gzip file ({problem}); copy or pack it again") from None


def _starts_as_text(start: bytes) -> bool:
    return not start.startswith(b"\x89HDF") and not _CONTROL_CHARACTER.search(_decode(start, _encoding(start)))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 4:
        return "utf-16-be"
    return "utf-8"


def _decode(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so a wrong guess can spoil only a title.
        return raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")


# How one line splits into cells, and which cells are numbers.

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|!(?<![A-Z0]!)|//|```|~~~")  # not a spreadsheet's #NUM! or #N/A
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+))?", re.ASCII)
_FORTRAN_LONG_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # 1.0-100 has no room for the E
_MEANT_AS_NUMBER = re.compile(r"[-+(]*([.,]?\d|(nan|inf|infinity)\b)|\*{3}", re.IGNORECASE)
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d|\d+:\d\d")
_INVERSE_UNIT = re.compile(r"\(?1 ?/ ?[^\W\d]")  # 1/eV
_ONLY_NUMBERS = re.compile(r"[\d\s.eEdD+-]*")
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # a minus sign can fill a fixed-width column
_COMPLEX_PAIR = re.compile(r"\(\s*([^(),\s]+)\s*,\s*([^(),\s]+)\s*\)")  # as C++ and Fortran print one
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?)"
# As Python and numpy print one: (1-2j), 1-2j, -2j, and from old versions (1+-2j).
_COMPLEX = re.compile(rf"\(? *(?:([+-]?{_UNSIGNED})(?=[+-]))?(?:\+(?=-))?([+-]?{_UNSIGNED})[jJ] *\)?", re.ASCII)
_QUOTES = "\"'"
_LINES_TO_JUDGE_BY = 200


@dataclass(frozen=True)
class Dialect:
    """How a file separates its cells and writes its numbers."""

    separator: str | None
    """None stands for any run of spaces and tabs."""
    decimal_mark: str = "."

    def split(self, line: str) -> list[str]:
        """The cells, without quotes, padding, or empty cells at either end."""
        if self.separator is None:
            if self.decimal_mark == "." and "(" in line:
                line = _COMPLEX_PAIR.sub(r" \1 \2 ", line)
            cells = (_RUN_TOGETHER.sub(" ", line) if _ONLY_NUMBERS.fullmatch(line) else line).split()
        elif '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line.replace("\0", "?")], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        cells = [cell.strip().strip(_QUOTES).strip() for cell in cells]
        filled = [index for index, cell in enumerate(cells) if cell]
        return cells[filled[0] : filled[-1] + 1] if filled else []

    def number(self, cell: str) -> float | None:
        if self.decimal_mark == ",":
            if "." in cell:
                return None
            cell = cell.replace(",", ".")
        match = _NUMBER.fullmatch(cell) or _FORTRAN_LONG_EXPONENT.fullmatch(cell)
        if match is None:
            return None
        return float(match[1] if match[2] is None else f"{match[1]}e{match[2]}")

    def complex_number(self, cell: str) -> complex | None:
        if self.decimal_mark == ",":
            cell = cell.replace(",", ".")
        match = _COMPLEX.fullmatch(cell) if cell.startswith("(") == cell.endswith(")") else None
        if match is None:
            return None
        return complex(*(float(re.sub("[dD]", "e", part)) for part in match.groups("0")))

    def value(self, cell: str) -> float | complex | None:
        number = self.number(cell)
        return self.complex_number(cell) if number is None else number


_DIALECTS = (
    Dialect(None),
    Dialect(";"),
    Dialect(";", ","),
    Dialect(","),
    Dialect(None, ","),
    Dialect(",", ","),  # a spreadsheet puts such numbers in quotes
    Dialect("|"),
)


def find_dialect(lines: Sequence[str]) -> Dialect:
    """The dialect under which most cells are numbers, judged on lines from all over the file."""
    sample = lines[:: max(1, len(lines) // _LINES_TO_JUDGE_BY)]

    def score(dialect: Dialect) -> float:
        total = 0.0
        for cells in map(dialect.split, sample):
            numbers = sum(dialect.value(cell) is not None for cell in cells)
            total += numbers / len(cells) if numbers > 1 else 0
        return total

    return max(_DIALECTS, key=score)


def split_comment(line: str) -> tuple[str, str]:
    """What stands before a comment mark, and what after it."""
    mark = _COMMENT.search(line)
    return (line, "") if mark is None else (line[: mark.start()], line[mark.end() :])


def is_meant_as_number(cell: str) -> bool:
    """True also for what went wrong in writing one: 1.2e, NaN, Fortran's asterisks."""
    return bool(_MEANT_AS_NUMBER.match(cell)) and not (_DATE_OR_TIME.match(cell) or _INVERSE_UNIT.match(cell))


# The table.

_BLANK = re.compile(r"[\s,;|\"':=_-]*")  # also a spreadsheet's empty row, and a rule under the header
_JSON_START = re.compile(r"""\s*(\{\s*(["}]|$)|\[\s*(\{|\[\s*\[))""")
_RECENT_ROWS = 20
# A last value that leaves the trend by this many times any bend before it was not computed so.
_JUMP_FACTOR = 5


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a text file, with the text above them."""

    numbers: Array
    """Shape (rows, columns)."""
    lines: Array
    """The line of each row in the file, counted from 1."""
    heading: tuple[str, ...]
    """The comments, titles and header rows above the first row."""
    dialect: Dialect
    pairs: tuple[int, ...] = ()
    """The columns that hold the Re of a complex number such as (1+2j), and are followed by its Im."""

    @property
    def width(self) -> int:
        return self.numbers.shape[1]


@dataclass(frozen=True, eq=False)
class TextFile:
    path: Path
    lines: Sequence[str]

    @cached_property
    def table(self) -> Table:
        return parse_table(self.lines)

    @property
    def is_json(self) -> bool:
        start = "".join(line[:_PROBE_BYTES] for line in self.lines[:_RECENT_ROWS])
        return bool(_JSON_START.match(start)) or (self.path.suffix == ".json" and "{" in start)


def parse_table(lines: Sequence[str]) -> Table:
    """Text is skipped only where it cannot be a damaged row."""
    bodies = {number: split_comment(line)[0] for number, line in enumerate(lines, 1)}
    bodies = {number: body for number, body in bodies.items() if not _BLANK.fullmatch(body)}
    dialect = find_dialect(list(bodies.values()))
    numbers, imaginary = array("d"), array("d")
    has_complex = any("j" in body or "J" in body for body in bodies.values())
    widths: dict[int, int] = {}
    for number, body in bodies.items():
        row = _row(dialect.split(body), dialect)
        if row and (widths or not _numbers_the_columns(dialect.split(body))):
            widths[number] = len(row)
            numbers.extend(value.real for value in row)
            if has_complex:
                imaginary.extend(value.imag for value in row)
    if not widths:
        _refuse_without_rows(bodies, dialect)

    first = next(iter(widths))
    if widths[first] == 1 and numbers[0] == len(widths) - 1 > 0:  # some codes start with the number of rows
        del widths[first], bodies[first], numbers[0], imaginary[:1]
    width = Counter(widths.values()).most_common(1)[0][0]
    rows = list(widths)
    titles = {body.strip() for number, body in bodies.items() if number < rows[0]}
    for number, body in bodies.items():
        if number not in widths:
            cells = dialect.split(body)
            if number < rows[0]:
                damaged = _resembles_row(cells, width)
            elif number < rows[-1]:
                damaged = body.strip() not in titles
            else:
                damaged = _resembles_row(cells, width) or any(map(is_meant_as_number, cells[:1]))
            if damaged:
                raise _damaged_row(number, cells, dialect)
        elif widths[number] != width:
            raise InputError(
                f"line {number} has {widths[number]} numbers where the other rows have {width}; "
                "complete that row, remove it, or start it with # if it is no data"
            )
    if width < 2:
        raise InputError("there is only one column; give the frequencies or times in a column before the values")
    table = np.array(numbers).reshape(len(rows), width)
    last_cells = [_without_remarks(dialect.split(bodies[number]))[-1] for number in rows[-_RECENT_ROWS:]]
    if _is_cut_off(last_cells, table[-_RECENT_ROWS:, -1], unterminated=rows[-1] == len(lines)):
        raise InputError(
            f"line {rows[-1]} seems cut off in its last number, {last_cells[-1]!r}; "
            "copy the file again or remove that row"
        )
    heading = tuple(line for line in lines[: rows[0] - 1] if not _BLANK.fullmatch("".join(split_comment(line))))
    pairs: tuple[int, ...] = ()
    if has_complex:
        table, pairs = _real_columns(table, np.array(imaginary).reshape(table.shape))
    return Table(table, np.array(rows), heading, dialect, pairs)


def _real_columns(real: Array, imaginary: Array) -> tuple[Array, tuple[int, ...]]:
    """A complex column becomes two. numpy writes every column as complex, so a real one, or iω, stays one."""
    columns: list[Array] = []
    pairs: list[int] = []
    for index, (re_part, im_part) in enumerate(zip(real.T, imaginary.T, strict=True)):
        if not im_part.any():
            columns.append(re_part)
        elif not re_part.any() and (index == 0 or (not pairs and matsubara_grid(im_part))):
            columns.append(im_part)
        else:
            pairs.append(len(columns))
            columns += [re_part, im_part]
    return np.column_stack(columns), tuple(pairs)


def _without_remarks(cells: list[str]) -> list[str]:
    """Words after the numbers are remarks. One that stands for a missing number leaves the row short."""
    end = len(cells)
    while end > 2 and not is_meant_as_number(cells[end - 1]) and (cells[end - 1][:1] or "a").isalpha():
        end -= 1
    return cells[:end]


def _row(cells: list[str], dialect: Dialect) -> list[float | complex]:
    """The numbers of a row; none for any other line."""
    row = []
    for cell in _without_remarks(cells):
        value = dialect.value(cell)
        if value is None or not cmath.isfinite(value):
            return []
        row.append(value)
    return row


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes for unnamed columns."""
    return len(cells) > 2 and any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _resembles_row(cells: list[str], width: int) -> bool:
    numeric = sum(map(is_meant_as_number, cells))
    return len(cells) >= width - 1 and numeric > len(cells) / 2 and not _numbers_the_columns(cells)


def _damaged_row(number: int, cells: list[str], dialect: Dialect) -> InputError:
    for column, cell in enumerate(cells, 1):
        if not _row([cell], dialect):
            found = f"holds {cell[:40]!r}, which is not a finite number" if cell else "is empty"
            return InputError(
                f"line {number}, column {column} {found}; mend that row, remove it, or start it with # if it is no data"
            )
    return InputError(f"line {number} is no row of data; start it with #")


def _refuse_without_rows(bodies: dict[int, str], dialect: Dialect) -> None:
    for number, body in bodies.items():
        cells = dialect.split(body)
        if cells and is_meant_as_number(cells[0]):
            raise _damaged_row(number, cells, dialect)
    raise InputError("there are no rows of numbers; give an HDF5 archive, or columns of frequencies and values")


def _is_cut_off(cells: list[str], values: Array, unterminated: bool) -> bool:
    """Whether the last cell is shorter than those above it, with two of three further signs of a cut."""
    if all("j" in cell.lower() for cell in cells[:-1]) and len(cells) > 1:
        return "j" not in cells[-1].lower()
    *above, last = (len(re.sub(r"^[+-]?\d*(?=[.,])|^[+-]", "", cell)) for cell in cells)
    *exponents, exponent = (len(re.sub(r"^[^eEdD]*", "", cell)) for cell in cells)
    if len(above) < 3 or (last >= min(above) and exponent >= min(exponents)):
        return False
    fixed_format = len(set(above)) == 1 or exponent < min(exponents)
    bends = np.abs(np.diff(values, 2))
    jumps = bool(bends[-1] > _JUMP_FACTOR * bends[:-1].max())
    return unterminated + fixed_format + jumps >= 2
