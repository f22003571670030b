"""Files as people save them give the numbers of the clean file, and damage is reported with its line."""

import gzip

import numpy as np
import pytest
from text_files import OMEGA, green, read_samples, rows, save

from triqs_prony.errors import InputError
from triqs_prony.io.text import table as decoding
from triqs_prony.io.text.reader import read_text
from triqs_prony.io.text.table import is_text

G = green()
CLEAN = rows(OMEGA, G.real, G.imag)
LINES = CLEAN.splitlines()
PACKED = gzip.compress(CLEAN.encode(), mtime=0)


def edited(index, line):
    return "\n".join([*LINES[:index], line, *LINES[index + 1 :]]) + "\n"


def each_line(template, separator=" "):
    return "".join(template.format(line.replace(" ", separator), index) + "\n" for index, line in enumerate(LINES))


SAVED = {
    "comments": "# run 7, U = 4\n% made in 2024\n! 1 2 3\n// 4 5 6\n" + edited(5, LINES[5] + "  # 7 8") + "# end\n",
    "title and header": "SrVO3 at 300 K\nExported: 2023-11-25 12:30\n\nfrequency Re(G) Im(G)\n-----\n" + CLEAN,
    "title that starts with a number": "2024 run\n" + CLEAN,
    **{title: f"# {title}\n{CLEAN}" for title in ("Matsubara Green function", "frequency G data", "w imaginary axis")},
    "header repeated": "w re im\n" + edited(9, LINES[9] + "\nw re im"),
    "units": "omega\tRe\tIm\n(eV)\t(1/eV)\t1/eV\n" + CLEAN.replace(" ", "\t"),
    "title with ranges": "T 0.01-0.05\n" + CLEAN,
    "row count": f"{len(LINES)}\n{CLEAN}",
    "full columns": CLEAN.replace(" -", "-"),
    "footer": CLEAN + "end of data\n",
    "blank lines": "\n\n" + edited(4, LINES[4] + "\n \t\n") + "\n\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    **{code: ("ω Re Im\r\n" + CLEAN).encode(code) for code in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Grüne Funktion, 20 °C\n" + CLEAN).encode("cp1252"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "semicolons": CLEAN.replace(" ", ";"),
    "decimal commas": "sep=;\nw;Re;Im\n;;\n" + CLEAN.replace(" ", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(" ", "\t").replace(".", ","),
    "quoted decimal commas": each_line('"{}"', '","').replace(".", ","),
    "empty last column": each_line("{};", ";"),
    "remarks": "w,re,im,Remarks\n" + each_line("{},checked", ","),
    "Fortran D": CLEAN.replace("e", "D"),
    "Fortran d": CLEAN.replace("e", "d"),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"),
    "code fence": f"```text\n{CLEAN}```\n",
    "Markdown": "| w | Re | Im |\n|---|---|---|\n" + each_line("| {} |", " | "),
    "pandas index": ",omega,re,im\n" + each_line("{1},{0}", ","),
    "pandas numbers": "0,1,2\n" + CLEAN.replace(" ", ","),
    "C++ complex": "".join("{} ({},{})\n".format(*line.split()) for line in LINES),
    "gzip": PACKED,
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    "descending": "\n".join(LINES[::-1]) + "\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_same_numbers(tmp_path, name):
    path = save(tmp_path, SAVED[name])
    samples = read_samples(path)
    assert is_text(path)
    np.testing.assert_allclose(samples.omega, OMEGA, rtol=1e-14)
    np.testing.assert_array_equal(samples.values[:, 0, 0], G)


def test_fortran_drops_the_letter_of_a_long_exponent(tmp_path):
    omega, _, imaginary = LINES[3].split()
    samples = read_samples(save(tmp_path, edited(3, f"{omega} -0.25-100 {imaginary}")))
    assert samples.values[3, 0, 0].real == -0.25e-100


DAMAGED = {
    "short row": (edited(7, "3.7 0.1"), "line 8 has 2 numbers"),
    "long row": (edited(7, LINES[7] + " 1.0"), "line 8 has 4 numbers"),
    "short first row": (edited(0, "0.25 0.1"), "line 1 has 2 numbers"),
    "typo in the first row": (edited(0, "O.25 0.1 -0.3"), "line 1, column 1"),
    "typo in the last row": (edited(59, "29.9 0.1x -0.3"), "line 60, column 2"),
    "NaN": (edited(2, "1.2 NaN -0.3"), "line 3, column 2"),
    "NaN in the first row": (edited(0, "0.25 nan -inf"), "line 1, column 2"),
    "overflow": (edited(2, "1.2 1e999 -0.3"), "line 3, column 2"),
    "asterisks": (edited(2, "1.2 0.1 ********"), "line 3, column 3"),
    "columns run together": (edited(2, "1.2 0.1234567810.23456789"), "line 3, column 2"),
    "empty cell": (edited(2, "1.2  -0.3").replace(" ", ","), "line 3, column 2 is empty"),
    "spreadsheet error": (edited(2, "1.2 0.1 #N/A"), "line 3, column 3"),
    "one decimal comma": (edited(2, "1.2 0,1 -0.3"), "line 3, column 2"),
    "message between rows": (edited(2, "Segmentation fault"), "line 3"),
    "repeated row": (edited(3, LINES[2]), "line 4 repeats"),
    "wrong count above the table": ("61\n" + CLEAN, "line 1 has 1 numbers"),
    "empty": ("", "no rows of numbers"),
    "header only": ("# w Re Im\n", "no rows of numbers"),
    "one column": (rows(OMEGA), "one column"),
    "two rows": ("\n".join(LINES[:2]), "too few points"),
    "packed and cut off": (PACKED[:-200], "gzip file that is cut off"),
    "packed and damaged": (PACKED[:-8] + bytes(8), "damaged gzip file"),
    "packed twice": (gzip.compress(PACKED), "not a text file"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_reported(tmp_path, name):
    content, message = DAMAGED[name]
    with pytest.raises(InputError, match=message):
        read_text(save(tmp_path, content))


@pytest.mark.parametrize("fmt", ["%.16e", "%.8f"])
def test_every_cut_in_the_last_row_is_reported(tmp_path, fmt):
    whole = rows(OMEGA, G.real, G.imag, fmt=fmt).rstrip()
    for end in range(whole.rindex("\n") + 2, len(whole)):
        with pytest.raises(InputError, match="line 60"):
            read_text(save(tmp_path, whole[:end]))


def test_a_cut_in_free_format_is_reported(tmp_path):
    whole = rows(OMEGA, G.real, 1e-4 * G.imag, fmt="%.15g").rstrip()
    for end in range(whole.rindex(" ") + 1, len(whole)):
        with pytest.raises(InputError, match="line 60"):
            read_text(save(tmp_path, whole[:end]))


def test_missing_and_oversized_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot read"):
        read_text(tmp_path / "absent.dat")
    monkeypatch.setattr(decoding, "MAX_TEXT_BYTES", len(CLEAN) - 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(save(tmp_path, CLEAN))
