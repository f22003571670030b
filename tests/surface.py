"""The public surface as plain data: the names of doc/reference.rst with their parameters, and the command line."""

import argparse
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import reduce

import numpy as np

import triqs_prony
from triqs_prony.cli.main import build_parser

DIRECTIVE = re.compile(r"^\.\. auto(?:function|class|exception):: ([\w.]+)(\(\))?.*((?:\n   +\S.*)*)", re.MULTILINE)
# The page names these in a sentence, not in a directive.
OF_ALL_RESULTS = ["solver", "settings", "warnings", "band", "to_gf", "default_grid", "uncertainty", "plot", "save"]


def resolve(name):
    """By attributes alone, as after a bare ``import triqs_prony``."""
    return reduce(getattr, name.split("."), triqs_prony)


def documented_names(reference):
    """Each name of the page, with whether users call it and with its documented members."""
    names = {}
    for name, hidden, options in DIRECTIVE.findall(reference):
        name = name.removeprefix("triqs_prony.")
        listed = re.findall(r":(?:special-)?members:([^:]*)", options)
        members = re.findall(r"\w+", " ".join(listed))
        names[name] = not hidden, members + ["values"] * (name.startswith("Mesh") and name != "MeshProduct")
    names["BlockResult"][1].extend(OF_ALL_RESULTS)
    names["LatticeResult"][1].extend(names["BlockResult"][1])
    return names


def parameters_of(function):
    return [
        [parameter.name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for parameter in inspect.signature(function).parameters.values()
    ]


def describe(name, is_called, members):
    thing = resolve(name)
    description = {"members": {member: _member(thing, member) for member in members}}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        description["bases"] = [base.__name__ for base in thing.__mro__]
    elif is_called:
        description["parameters"] = parameters_of(thing)
    if is_dataclass(thing):
        description["fields"] = [field.name for field in fields(thing)]
    return description


def _member(cls, name):
    """The parameters of a method, or None for an attribute."""
    if is_dataclass(cls) and name in {field.name for field in fields(cls)}:
        return None
    member = getattr(_instance(cls), name)
    return parameters_of(member) if inspect.ismethod(member) else None


def _instance(cls):
    """Some attributes exist only on instances."""
    mesh, zone = triqs_prony.MeshImFreq(5.0, "Fermion", 20), triqs_prony.MeshBrZone([[1.0]], (1,))
    gf = triqs_prony.Gf(mesh=mesh, data=1 / (mesh.values() - 1))
    given = {
        "Result": gf,
        "Uncertainty": gf,
        "BlockResult": triqs_prony.BlockGf(name_list=["up"], block_list=[gf]),
        "LatticeResult": triqs_prony.Gf(mesh=triqs_prony.MeshProduct(zone, mesh), data=gf.data[None]),
    }
    if cls.__name__ in ("TightBinding", "LatticeSpectra", "LatticeBand"):
        return _on_a_chain(gf)[cls.__name__]
    if cls.__name__ not in given:
        return object.__new__(cls)
    if cls.__name__ not in _made:
        result = triqs_prony.solve(given[cls.__name__], "molecule")
        is_band = cls.__name__ == "Uncertainty"
        _made[cls.__name__] = result.uncertainty(np.zeros(1), 0.1, level=0.3, members=2) if is_band else result
    return _made[cls.__name__]


def _on_a_chain(sigma):
    if "TightBinding" not in _made:
        chain = triqs_prony.TightBinding({(1,): -0.5, (-1,): -0.5})
        result = triqs_prony.solve(sigma, "molecule", self_energy=True, moments=[0, 1])
        result.uncertainty(np.zeros(1), 0.1, level=0.3, members=2)
        spectra = result.on_lattice(chain, n_k=4)
        _made.update(TightBinding=chain, LatticeSpectra=spectra, LatticeBand=spectra.band)
    return _made


_made = {}


def command_line():
    """For each subcommand, and "" for the command itself: its positional arguments in order, and its flags."""
    parser = build_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    return {name: _arguments(one) for name, one in {"": parser, **commands.choices}.items()}


def _arguments(parser):
    def usage(action):
        kind = getattr(action.type, "__name__", None)
        return {"nargs": action.nargs, "type": kind, "default": repr(action.default), "required": action.required}

    return {
        "positional": [[action.dest, usage(action)] for action in parser._actions if not action.option_strings],
        "flags": {flag: usage(action) for action in parser._actions for flag in action.option_strings},
    }
