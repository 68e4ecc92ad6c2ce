from formc.assembly.assembler import assemble
from formc.assembly.constraints import DirichletBC, assemble_system
from formc.assembly.interpolation import interpolate
from formc.assembly.norms import error_norm
from formc.assembly.operators import operator
from formc.assembly.sampling import evaluate
from formc.compiler.driver import compile_form
from formc.errors import FormcError, FormError, MeshError, SolveError
from formc.language.fields import Field
from formc.language.forms import Form, dK, dP, dS, ds, dx
from formc.language.functions import TestFunction, TestFunctions, TrialFunction, TrialFunctions
from formc.language.geometry import CellDiameter, CellVolume, FacetArea, FacetNormal
from formc.language.operators import curl, div, dot, grad, inner, jump, laplace, outer, sym, tr
from formc.language.sides import avg, minus, plus
from formc.language.stabilisation import supg_tau
from formc.language.transforms import action, adjoint, derivative, explicit, lhs, rhs
from formc.mesh.generators import box, interval, rectangle, unit_cube, unit_interval, unit_square
from formc.mesh.mesh import Mesh
from formc.spaces.space import FunctionSpace
from formc.version import __version__
from formc.solvers.stationary import project, solve
from formc.io.plotting import plot
from formc.io.reading import read_mesh
from formc.io.storage import load_field, save_field
from formc.io.writing import write
from formc.solvers.eigenvalues import eigenpairs, inf_sup_constant
from formc.solvers.tableaux import ButcherTableau, Newmark, Theta
from formc.solvers.transient import evolve, stable_time_step
