"""What a stored result must give back, through its public names alone."""

import numpy as np

from triqs_prony import Result, SolverError

Z = np.array([0.3 + 0.1j, -2 - 1j, 5j])


def numbers_of(result):
    """A tree that JSON can hold."""
    numbers = {"class": type(result).__name__, "solver": result.solver, "warnings": list(result.warnings)}
    numbers["settings"] = {name: getattr(result.settings, name) for name in ("self_energy", "max_poles", "refine")}
    if not isinstance(result, Result):
        items = [[repr(key), _numbers_at(result, key)] for key in result]
        return numbers | {"items": items, "failures": {repr(key): why for key, why in result.failures.items()}}
    numbers |= {name: _pairs(getattr(result, name)) for name in ("poles", "residues", "constant", "static")}
    numbers |= {"values": _pairs(result(Z)), "statistic": result.statistic, "diagnostics": result.diagnostics}
    if (band := result.band) is not None:
        numbers["band"] = {name: _pairs(getattr(band, name)) for name in ("omega", "eta", "level", "lower", "upper")}
    return numbers


def _numbers_at(result, key):
    """None for an item that failed, or that was not chosen."""
    try:
        return numbers_of(result[key])
    except SolverError:
        return None


def _pairs(values):
    return np.stack([np.real(values), np.imag(values)], axis=-1).tolist()
