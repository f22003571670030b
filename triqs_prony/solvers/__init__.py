"""The solver interface, the registry, and the two built-in solvers."""

from .interface import Problem, Solution, Solver, available_solvers, get_solver, register_solver
from .molecule import solve_molecule
from .quasiparticle import solve_quasiparticle

register_solver("molecule", solve_molecule)
register_solver("quasiparticle", solve_quasiparticle)

__all__ = ["Problem", "Solution", "Solver", "available_solvers", "get_solver", "register_solver"]
