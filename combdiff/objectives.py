"""A scalar function as SciPy's optimisers want it: of one real vector."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.definition import Parameter, leaves
from combdiff.progress import Progress
from combdiff.runtime.coordinates import Coordinates
from combdiff.runtime.manifolds import Parametrised, parametrisation
from combdiff.runtime.runner import as_array
from combdiff.runtime.symmetries import SymmetryCheck

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

_WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
_WITH_PRODUCTS = {"newton-cg", "trust-ncg", "trust-krylov", "trust-constr"}
_WITH_MATRIX = {"dogleg", "trust-exact"}
# A callback cannot end these.
_UNSTOPPABLE = {"tnc", "slsqp", "cobyla"}
# SciPy's own would stop after half the digits of the value.
_MANIFOLD_TOLERANCES = {"l-bfgs-b": {"ftol": 1e-13, "gtol": 1e-8}, "trust-ncg": {"gtol": 1e-6}}


class Differentiable(Protocol):
    """What an objective needs of a `Function`."""

    def __call__(self, /, *args: Any) -> Any: ...
    def bind(self, /, **values: Any) -> Differentiable: ...
    def value_and_grad(self, *names: str) -> Differentiable: ...
    def hvp(self, *names: str) -> Differentiable: ...


class _Evaluation(NamedTuple):
    """What is known at one vector. `gradients` are those in the variables, and `jac` that in the vector."""

    key: bytes
    variables: list[Parametrised]
    value: float
    gradients: list[Any]
    jac: np.ndarray


class Objective:
    """`fun`, `x0`, `jac` and `hessp` are the arguments of `scipy.optimize.minimize` with these names.

    The vector holds the independent real numbers of each variable in turn, scaled so that its norm is theirs.
    An `orthonormal` or `positive` variable is a function of its numbers, so that it is so for every vector.
    """

    def __init__(self, function: Differentiable, start: Mapping[Parameter, Any], checks: bool) -> None:
        self._function, self._checks = function, checks
        self._variables: list[t.Variable] = []
        for parameter in start:
            if isinstance(parameter, t.Unknown) or parameter.type.values is not None:
                raise CombdiffError(f"`{parameter.name}` cannot be optimised; bind it first")
            self._variables.append(parameter)
        self._names = [variable.name for variable in self._variables]
        self._value_and_grad = function.value_and_grad(*self._names)
        self._origins = [as_array(variable, start[variable]) for variable in self._variables]
        self._coordinates = [Coordinates(x.type, at.shape) for x, at in zip(self._variables, self._origins)]
        self._ends = np.cumsum([coordinates.size for coordinates in self._coordinates])
        self._last: _Evaluation | None = None
        self._is_curved = True
        self.x0 = self.pack(**dict(zip(self._names, self._origins)))

    def pack(self, /, **values: Any) -> np.ndarray:
        """The vector for these values of the variables."""
        if set(values) != set(self._names):
            raise CombdiffError(f"`pack` takes {', '.join(self._names)}, each by name")
        arrays = [as_array(variable, values[variable.name]) for variable in self._variables]
        for variable, array, coordinates in zip(self._variables, arrays, self._coordinates):
            if array.shape != coordinates.shape:
                raise CombdiffError(f"`{variable.name}` has the shape {array.shape}, not {coordinates.shape}")
            if variable.type.constraint or (variable.symmetry and self._checks):
                inexact = array if array.dtype.kind in "fc" else array.astype(float)
                SymmetryCheck(variable, array.shape, inexact.dtype, True)(inexact)
        kinds = (parametrisation(variable.type) for variable in self._variables)
        return self._packed([own.free_numbers(*pair) for own, *pair in zip(kinds, arrays, self._origins)])

    def unpack(self, x: Any) -> dict[str, Any]:
        """The variables, by name."""
        return {name: variable.value for name, variable in zip(self._names, self._parametrised(x))}

    def _parts(self, x: Any) -> list[Any]:
        vector = as_array(t.Variable("x", t.REAL), x)
        if vector.shape != (self._ends[-1],):
            raise CombdiffError(f"the packed vector has the shape ({self._ends[-1]},), not {vector.shape}")
        return [
            own.unpack(part)[()] for own, part in zip(self._coordinates, np.split(vector, self._ends[:-1]))
        ]

    def _parametrised(self, x: Any) -> list[Parametrised]:
        parts = zip(self._variables, self._parts(x), self._origins)
        return [parametrisation(variable.type)(part, origin) for variable, part, origin in parts]

    def _packed(self, arrays: Any) -> np.ndarray:
        return np.concatenate([own.pack(array) for own, array in zip(self._coordinates, arrays)])

    def _evaluated(self, x: Any) -> _Evaluation:
        """An optimiser asks for the value and the gradient at the same point, and they share their work."""
        key, last = np.asarray(x).tobytes(), self._last
        if last is None or last.key != key:
            variables = self._parametrised(x)
            value, result = self._value_and_grad(*(variable.value for variable in variables))
            gradients = [np.asarray(gradient) for gradient in leaves(result)]
            jac = self._packed(variable.pulled(own) for variable, own in zip(variables, gradients))
            last = self._last = _Evaluation(key, variables, float(np.real(np.asarray(value))), gradients, jac)
        return last

    def fun(self, x: Any) -> float:
        """The value, or its real part."""
        return self._evaluated(x).value

    def jac(self, x: Any) -> np.ndarray:
        """The gradient."""
        return self._evaluated(x).jac.copy()

    def _product(self, x: Any, hvp: Callable[[list[Any]], Callable[..., Any]]) -> Callable[[Any], np.ndarray]:
        """Returns what multiplies by the Hessian. `hvp` takes the variables, and then the directions in them."""
        at = self._evaluated(x) if any(variable.type.constraint for variable in self._variables) else None
        variables = self._parametrised(x) if at is None else at.variables
        product = hvp([variable.value for variable in variables])

        def times(p: Any) -> np.ndarray:
            directions = self._parts(p)
            changes = leaves(product(*(variable.pushed(own) for variable, own in zip(variables, directions))))
            parts = [variable.pulled(np.asarray(own)) for variable, own in zip(variables, changes)]
            if at is not None and self._is_curved:
                parts = [
                    a + x.curvature(*own) for a, x, *own in zip(parts, variables, at.gradients, directions)
                ]
            return self._packed(parts)

        return times

    def hessp(self, x: Any, p: Any) -> np.ndarray:
        """The Hessian at `x` times `p`."""
        hvp = self._function.hvp(*self._names)
        return self._product(x, lambda values: lambda *directions: hvp(*values, *directions))(p)

    def hessian(self, x: Any) -> LinearOperator[np.float64]:
        """The Hessian at `x`, as a real symmetric operator. What depends on `x` alone is computed once."""
        from scipy.sparse.linalg import LinearOperator

        hvp = self._function.hvp(*self._names)
        real = self._product(x, lambda values: hvp.bind(**dict(zip(self._names, values))))

        def times(p: Any) -> Any:
            return times(p.real) + 1j * times(p.imag) if np.iscomplexobj(p) else real(np.ravel(p))

        operator: Any = LinearOperator
        return operator((len(self.x0), len(self.x0)), matvec=times, rmatvec=times, dtype=float)  # type: ignore[no-any-return]

    def minimize(self, method: str = "L-BFGS-B", **options: Any) -> OptimizeResult[Any]:
        """Calls SciPy with the derivatives that the method uses. The result's `variables` is `x`, unpacked.

        "trust-region" stands for "trust-ncg". A long run reports its progress on standard error.
        """
        method = "trust-ncg" if method == "trust-region" else method
        progress, calls = Progress("minimize"), count(1)

        def report(value: float) -> float:
            progress(f"{value:.12g} after {next(calls):,} evaluations")
            return value

        is_free = not any(variable.type.constraint for variable in self._variables)
        result = self._run(method, options, report) if is_free else self._run_in_legs(method, options, report)
        result["variables"] = self.unpack(result["x"])
        return result

    def _run(
        self, method: str, options: Mapping[str, Any], report: Callable[[float], float]
    ) -> OptimizeResult[Any]:
        from scipy import optimize

        name = str(method).lower()
        given: dict[str, Any] = {"x0": self.x0, "method": method}
        if name not in _WITHOUT_GRADIENT:
            given["jac"] = self.jac
        if name in _WITH_PRODUCTS:
            given["hessp"] = self.hessp
        if name in _WITH_MATRIX:
            given["hess"] = lambda x: self.hessian(x) @ np.eye(len(x))
        minimize: Callable[..., OptimizeResult[Any]] = optimize.minimize
        return minimize(lambda x: report(self.fun(x)), **{**given, **options})

    def _centred_at(self, values: Sequence[Any]) -> Objective:
        """Returns the same objective with its numbers measured from these values, as one leg of a run needs it."""
        leg = copy(self)
        # Without the curvature of the parametrisation, a trust region sees the Riemannian Hessian.
        leg._origins, leg._last, leg._is_curved = list(values), None, False
        leg.x0 = leg.pack(**dict(zip(self._names, values)))
        return leg

    def _run_in_legs(
        self, method: str, options: Mapping[str, Any], report: Callable[[float], float]
    ) -> OptimizeResult[Any]:
        """Starts the method again whenever a variable has drifted so far that its numbers describe it poorly."""
        from scipy import optimize

        result_type: Any = optimize.OptimizeResult
        options, name = dict(options), str(method).lower()
        settings = ({} if "tol" in options else _MANIFOLD_TOLERANCES.get(name, {})) | (
            options.get("options") or {}
        )
        callback, values = options.get("callback"), self.unpack(options.pop("x0", self.x0))
        totals, has_drifted = dict.fromkeys(("nit", "nfev", "njev", "nhev"), 0), False

        def watch(x: Any, *state: Any) -> Any:
            nonlocal has_drifted
            at = leg._evaluated(x)
            if callback is not None:
                own = self.pack(**{key: variable.value for key, variable in zip(self._names, at.variables)})
                takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
                wants_stop = (
                    callback(result_type(x=own, fun=at.value)) if takes_result else callback(own, *state)
                )
                if state and wants_stop:
                    return True
            if name not in _UNSTOPPABLE and any(variable.has_drifted for variable in at.variables):
                has_drifted = True
                raise StopIteration
            return None

        while True:
            leg, has_drifted = self._centred_at(list(values.values())), False
            left = settings.get("maxiter", 15_000) - totals["nit"]
            limit = {} if name in _UNSTOPPABLE else {"maxiter": left}
            result = leg._run(method, options | {"callback": watch, "options": settings | limit}, report)
            values = leg.unpack(result["x"])
            totals = {key: total + result.get(key, 0) for key, total in totals.items()}
            if not has_drifted or result.get("nit", 0) >= left:
                break
        result.update({key: total for key, total in totals.items() if key in result}, x=self.pack(**values))
        result.update({"jac": self.jac(result["x"])} if "jac" in result else {})
        for key in ("hess", "hess_inv"):
            result.pop(key, None)
        return result
