"""Response theory to any order: its algebra, the theories built on that, and their numbers."""

from combdiff.response.evaluation import evaluate
from combdiff.response.evaluator import Evaluator
from combdiff.response.expression import Expression
from combdiff.response.model import Model
from combdiff.response.nuclei import nuclear_gradient, nuclear_hessian, polarizability_gradient
from combdiff.response.operators import (
    adjoint_map,
    cluster_operator,
    density,
    expectation,
    exponential_adjoint_map,
    generalised_density,
    grid_weight,
    many_body_operator,
    nonelectronic_function,
    one_electron_operator,
    overlap_distribution,
    parameter,
    perturbation,
    projection,
    t_matrix,
    time_derivative,
    trace,
    two_electron_energy,
    two_electron_operator,
    xc_energy,
    xc_potential,
)
from combdiff.response.properties import polarizability
from combdiff.response.symbols import Symbol
from combdiff.response.theories import (
    CoupledClusterTheory,
    DensityMatrixTheory,
    coupled_cluster,
    hartree_fock,
    kohn_sham,
)
from combdiff.response.transitions import Transition, excitations
from combdiff.response.wick import second_quantised

__all__ = [
    "CoupledClusterTheory",
    "DensityMatrixTheory",
    "Evaluator",
    "Expression",
    "Model",
    "Symbol",
    "Transition",
    "adjoint_map",
    "cluster_operator",
    "coupled_cluster",
    "density",
    "evaluate",
    "excitations",
    "expectation",
    "exponential_adjoint_map",
    "generalised_density",
    "grid_weight",
    "hartree_fock",
    "kohn_sham",
    "many_body_operator",
    "nonelectronic_function",
    "nuclear_gradient",
    "nuclear_hessian",
    "one_electron_operator",
    "overlap_distribution",
    "parameter",
    "perturbation",
    "polarizability",
    "polarizability_gradient",
    "projection",
    "second_quantised",
    "t_matrix",
    "time_derivative",
    "trace",
    "two_electron_energy",
    "two_electron_operator",
    "xc_energy",
    "xc_potential",
]
