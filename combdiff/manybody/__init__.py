"""Second quantisation: Wick's theorem by diagrams, and coupled cluster and EOM theories at any rank."""

from combdiff.iterative.convergence import ConvergenceError
from combdiff.manybody.amplitudes import solve
from combdiff.manybody.equations import Equation
from combdiff.manybody.excited_states import ExcitedState
from combdiff.manybody.hamiltonians import Hamiltonian
from combdiff.manybody.operators import Algebra, Operator, bch, commutator
from combdiff.manybody.spaces import Space
from combdiff.manybody.states import State
from combdiff.manybody.theories import Theory, coupled_cluster

__all__ = [
    "Algebra",
    "ConvergenceError",
    "Equation",
    "ExcitedState",
    "Hamiltonian",
    "Operator",
    "Space",
    "State",
    "Theory",
    "bch",
    "commutator",
    "coupled_cluster",
    "solve",
]
