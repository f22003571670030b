"""From a text file to functions on the imaginary axis."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.data import Statistic
from ...errors import Concern, InputError
from ...inputs.frequencies import checked_statistic
from ...inputs.item import Frequencies, Item, Times
from ...inputs.meshes import MeshLegendre
from ...validation import check_input_shape, checked_beta, content_digest
from ..atomic import PathLike, as_path
from . import alf, dcore, edmft, epw, mqem
from .axes import frequency_grid, index_axis, legendre_statistic, time_axis, time_unit
from .columns import (
    ERRORS,
    Curve,
    Given,
    Layout,
    TextData,
    checked_format,
    errors_of,
    has_constant,
    parse_columns,
    split_curves,
)
from .heading import stated_beta
from .inference import infer_layout
from .table import Table, parse_table, read_lines

_SELF_ENERGY_NAME = re.compile(r"sig|sgm", re.IGNORECASE)
# A header may round β to three digits.
_HEADER_TOLERANCE = 5e-3


def read_text(
    path: PathLike,
    *,
    format: str | None = None,
    columns: str | Sequence[str] | None = None,
    beta: float | None = None,
    statistic: str | None = None,
    error: float | None = None,
    ignore_errors: bool = False,
    symmetric: bool = False,
    signed: bool = False,
) -> TextData:
    """Read columns of text, inferring what is not given; `InputError` where the data does not decide.

    `error` takes the place of the file's errors; with `ignore_errors`, nothing does.
    """
    given = Given(
        None if format is None else checked_format(format),
        None if beta is None else checked_beta(beta),
        None if statistic is None else checked_statistic(statistic),
        error,
        ignore_errors or error is not None,
        symmetric,
        signed,
    )
    lines = read_lines(as_path(path))
    try:
        if columns is None and _is_of("alf", alf.header_line(lines) is not None, given):
            text = alf.read(lines, given)
        else:
            text = _interpret(parse_table(lines), as_path(path).name, columns, given)
    except InputError as problem:
        raise InputError(f"{path}: {problem}") from None
    return replace(text, blocks=_sharing_meshes(text.blocks), notes=tuple(dict.fromkeys(text.notes)))


def _is_of(code: str, shows_it: bool, given: Given) -> bool:
    return shows_it if given.format is None else given.format == code


def _sharing_meshes(blocks: dict[str, Item]) -> dict[str, Item]:
    """Functions on equal points get one mesh, which is how equivalent ones are recognized as comparable."""
    meshes: dict[bytes, object] = {}
    return {
        name: replace(item, mesh=meshes.setdefault(content_digest([item.mesh]), item.mesh))
        for name, item in blocks.items()
    }


def _interpret(table: Table, file_name: str, columns: str | Sequence[str] | None, given: Given) -> TextData:
    for code, shows, read in (
        ("dcore", dcore.has_header, _dcore_matrices),
        ("epw", epw.has_header, epw.read),
        ("mqem", mqem.has_indices, mqem.read),
    ):
        if columns is None and _is_of(code, shows(table), given):
            return read(table, given)
    if columns is None:
        layout, source, doubts = infer_layout(table, replace(given, beta=given.beta or stated_beta(table)))
    else:
        layout, source, doubts = parse_columns(columns, table.width), "as given", ()
    curves = split_curves(table, layout)
    check_input_shape(len(curves[0].axis), (len(curves),))
    notes = [f"columns {layout}, {source}"]
    if len(curves) > 1:
        notes.append(f"{len(curves)} functions, as the blocks {', '.join(curve.name for curve in curves)}")
    if given.ignore_errors and layout.columns(*ERRORS):
        notes.append("the file's errors are not used")
    if layout.axis in ("tau", "l"):
        items_of = _time_items if layout.axis == "tau" else _legendre_items
        return TextData(dict(items_of(curves, table, given, notes)), False, tuple(notes))

    blocks = {curve.name: _frequency_item(curve, table, layout, given, notes) for curve in curves}
    blocks = {name: replace(item, doubts=item.doubts + doubts) for name, item in blocks.items()}
    self_energy = False
    if constants := edmft.lost_constants(table, curves):
        for (name, item), constant in zip(blocks.items(), constants.values, strict=True):
            blocks[name] = replace(item, data=item.data + constant, doubts=item.doubts + constants.doubts)
        self_energy = True
        notes.extend(constants.notes)
    elif dcore.has_header(table):
        self_energy = True
    elif given.format == "edmft" or edmft.has_header(table) or "orbital" in layout.roles:
        evidence = _evidence_of_self_energy(blocks, file_name)  # these codes write G and Σ alike
        self_energy = bool(evidence)
        if evidence:
            notes.append(f"a self-energy: {evidence}")
    return TextData(blocks, self_energy, tuple(notes))


def _dcore_matrices(table: Table, given: Given) -> TextData:
    elements = dcore.matrix_elements(table)
    curves = split_curves(table, Layout(("omega", *("re", "im") * (table.width // 2))))
    if len(curves) != table.width // 2:
        raise InputError("the frequencies start again, as in files that were joined; give one check/sigma.dat")
    axis = frequency_grid(curves[0], given)
    values = np.column_stack([curve.parts["re"] + 1j * curve.parts["im"] for curve in curves])
    blocks = {}
    for name, pairs in elements.items():
        check_input_shape(len(values), pairs.shape)
        blocks[name] = Item(Frequencies(axis.omega, axis.statistic), values[:, pairs], given.error)
    listed = ", ".join(f"{name} ({len(pairs)}×{len(pairs)})" for name, pairs in elements.items())
    return TextData(blocks, True, (f"a self-energy with the blocks {listed}, from DCore's header", *axis.notes))


def _evidence_of_self_energy(blocks: dict[str, Item], file_name: str) -> str:
    folded = (item.to_data() for item in blocks.values())
    if any(has_constant(data.omega, data.values[:, 0, 0]) for data in folded):
        return "the real part tends to a constant"
    return "the file's name says so" if _SELF_ENERGY_NAME.search(file_name) else ""


def _frequency_item(curve: Curve, table: Table, layout: Layout, given: Given, notes: list[str]) -> Item:
    axis = (index_axis if layout.axis == "n" else frequency_grid)(curve, given)
    notes.extend(axis.notes)
    parts = dict(curve.parts)
    needed = "im" if axis.statistic == "Fermion" else "re"
    if "value" in parts:
        if given.signed and needed == "im":
            raise InputError("the one column of a function of either sign may be Re or Im; name it so in --columns")
        parts[needed] = parts["value"]
    if needed not in parts and not given.signed:
        raise InputError(f"a function of statistic {axis.statistic} needs the column {needed}; check --columns")
    if "re" not in parts:
        notes.append("only Im is given: the spectrum is assumed to be even, so Re is 0")
    if "im" not in parts:
        notes.append("only Re is given: the spectrum is assumed to be odd, so Im is 0")
    values = np.asarray(parts.get("re", 0) + 1j * parts.get("im", 0))
    # An item holds the error of the complex value; a single column is that of each part.
    errors = [] if given.ignore_errors else errors_of(curve, notes)
    return Item(
        Frequencies(axis.omega, axis.statistic),
        values,
        np.hypot(errors[0], errors[-1]) if errors else given.error,
        doubts=_against_header(table, axis.beta),
        assumed_beta=given.beta if layout.axis == "n" else None,
    )


def _time_items(curves: list[Curve], table: Table, given: Given, notes: list[str]) -> Iterator[tuple[str, Item]]:
    unit = time_unit(curves, table, given)
    notes.extend(unit.notes)
    for curve in unit.curves:
        axis = time_axis(curve, given, stated_beta(table))
        given = replace(given, beta=axis.beta, statistic=axis.statistic)
        notes.extend(axis.notes)
        mesh = Times(axis.tau, axis.beta, axis.statistic, given.symmetric)
        values, error = _values_and_error(curve, "G(τ)", axis.statistic, given, notes)
        doubts = unit.doubts + axis.doubts + _against_header(table, axis.beta)
        yield curve.name, Item(mesh, values, error, doubts=doubts)


def _legendre_items(curves: list[Curve], table: Table, given: Given, notes: list[str]) -> Iterator[tuple[str, Item]]:
    beta, statistic = given.beta or stated_beta(table), given.statistic
    if not beta:
        raise InputError("these are Legendre coefficients, which do not show β; give --beta")
    notes.append(f"Legendre coefficients at β = {beta:.8g}, {'as given' if given.beta else 'from the header'}")
    for curve in curves:
        statistic, found, doubts = legendre_statistic(curve, beta, statistic, given.signed)
        notes.extend(found)
        values, error = _values_and_error(curve, "G_l", statistic, given, notes)
        mesh = MeshLegendre(beta, statistic, len(values))
        yield curve.name, Item(mesh, values, error, doubts=doubts + _against_header(table, beta))


def _values_and_error(
    curve: Curve, name: str, statistic: Statistic, given: Given, notes: list[str]
) -> tuple[Array, Array | float | None]:
    """G(τ) or G_l. One with a positive spectrum is real, and gets TRIQS's sign."""
    if "value" not in curve.parts and "re" not in curve.parts:
        raise InputError(f"{name} needs its real part; name that column value or re in --columns")
    values, errors = curve.leading, [] if given.ignore_errors else errors_of(curve, notes)
    if given.signed and "im" in curve.parts:
        return values + 1j * curve.parts["im"], np.hypot(errors[0], errors[-1]) if errors else given.error
    if "im" in curve.parts:
        notes.append(f"Im {name} is left out, since a diagonal element is real")
    integral = values[0] if name == "G_l" else values.sum()
    if statistic == "Fermion" and integral > 0 and not given.signed:
        values = -values
        notes.append("G(τ) is positive, so its sign is changed to TRIQS's")
    return values, errors[0] if errors else given.error


def _against_header(table: Table, beta: float | None) -> tuple[Concern, ...]:
    stated = stated_beta(table)
    if not stated or not beta or (miss := abs(stated / beta - 1)) <= _HEADER_TOLERANCE:
        return ()
    text = f"the header gives {stated:g}, but {beta:.6g} was used; check the first column's unit, the header and --beta"
    return (Concern(f"β looks wrong: {text}", miss),)
