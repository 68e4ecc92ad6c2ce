"""formc compiles weak forms, written in SymPy, into fast and readable NumPy finite element kernels."""

from formc.assembly.assembler import assemble
from formc.assembly.dirichlet import DirichletBC
from formc.assembly.interpolation import interpolate
from formc.assembly.norms import error_norm
from formc.assembly.operators import operator
from formc.assembly.sampling import evaluate
from formc.assembly.systems import assemble_system
from formc.assembly.transfer import interpolation_matrix
from formc.compiler.driver import compile_form
from formc.errors import FormcError, FormError, MeshError, SolveError
from formc.io.plotting import plot
from formc.io.reading import read_mesh
from formc.io.storage import load_field, save_field
from formc.io.writing import write
from formc.language.fields import Field
from formc.language.forms import Form, dK, dP, dS, ds, dx
from formc.language.functions import TestFunction, TestFunctions, TrialFunction, TrialFunctions
from formc.language.geometry import CellCircumcentre, CellDiameter, CellNormal, CellVolume, FacetArea, FacetNormal
from formc.language.operators import curl, div, dot, grad, inner, jump, laplace, named, outer, sym, tr
from formc.language.sides import avg, minus, plus
from formc.language.stabilisation import supg_tau
from formc.language.transforms import action, adjoint, derivative, explicit, lhs, rhs
from formc.mesh.generators import box, interval, rectangle, unit_cube, unit_interval, unit_square
from formc.mesh.mesh import Mesh
from formc.solvers.eigenvalues import eigenpairs, inf_sup_constant
from formc.solvers.minimisation import minimize
from formc.solvers.multistep import Multistep
from formc.solvers.stationary import Problem, project, solve
from formc.solvers.tableaux import ButcherTableau, Newmark, Nystrom, Theta
from formc.solvers.transient import evolve, stable_time_step
from formc.spaces.space import FunctionSpace
from formc.verify.element_matrix import element_matrix
from formc.verify.loading import load_form
from formc.verify.strong import strong_form
from formc.verify.study import manufacture
from formc.version import __version__ as __version__

# fmt: off
__all__ = [
    # Meshes and spaces
    "Mesh", "read_mesh", "interval", "rectangle", "box", "unit_interval", "unit_square", "unit_cube", "FunctionSpace",
    # Functions and geometry
    "TrialFunction", "TestFunction", "TrialFunctions", "TestFunctions", "Field",
    "FacetNormal", "CellNormal", "CellCircumcentre", "CellDiameter", "CellVolume", "FacetArea", "supg_tau", "named",
    # Operators
    "grad", "div", "curl", "laplace", "dot", "inner", "outer", "sym", "tr", "plus", "minus", "avg", "jump",
    # Measures and forms
    "dx", "ds", "dS", "dK", "dP", "Form", "lhs", "rhs", "derivative", "adjoint", "action", "explicit",
    # Running
    "assemble", "assemble_system", "operator", "DirichletBC", "solve", "Problem", "minimize",
    "eigenpairs", "inf_sup_constant", "evolve", "stable_time_step",
    "Theta", "ButcherTableau", "Multistep", "Newmark", "Nystrom",
    # Results
    "interpolate", "interpolation_matrix",
    "project", "evaluate", "error_norm", "write", "plot", "save_field", "load_field",
    # Inspection and verification
    "compile_form", "element_matrix", "strong_form", "manufacture", "load_form",
    # Errors
    "FormcError", "FormError", "MeshError", "SolveError",
]
# fmt: on
