"""A scalar function as SciPy's optimisers want it: of one real vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.definition import leaves
from combdiff.runtime.coordinates import Coordinates
from combdiff.runtime.runner import as_array
from combdiff.runtime.symmetries import SymmetryCheck

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult
    from scipy.sparse.linalg import LinearOperator

    from combdiff.functions import Function

_WITHOUT_GRADIENT = {"nelder-mead", "powell", "cobyla", "cobyqa"}
_WITH_PRODUCTS = {"newton-cg", "trust-ncg", "trust-krylov", "trust-constr"}
_WITH_MATRIX = {"dogleg", "trust-exact"}


class Objective:
    """`fun`, `x0`, `jac` and `hessp` are the arguments of `scipy.optimize.minimize` with these names.

    The vector holds the independent real numbers of each variable in turn, scaled so that its norm is theirs.
    """

    def __init__(self, function: Function, start: Sequence[Any]) -> None:
        arrays: dict[str, Any] = {}
        self._variables: list[t.Variable] = []
        for parameter, value in zip(function._free, start):
            if isinstance(parameter, t.Unknown) or parameter.type.values is not None:
                raise CombdiffError(f"`{parameter.name}` cannot be optimised; bind it first")
            self._variables.append(parameter)
            arrays[parameter.name] = as_array(parameter, value)
        # This refuses a start whose shapes do not fit.
        function.bind(**arrays)._target({}, None)
        self._function, self._names = function, function.parameters
        self._value_and_grad = function.value_and_grad(*self._names)
        self._coordinates = [Coordinates(x.type, arrays[x.name].shape) for x in self._variables]
        self._ends = np.cumsum([coordinates.size for coordinates in self._coordinates])
        self._last: tuple[bytes, float, np.ndarray] | None = None
        self.x0 = self.pack(**arrays)

    def pack(self, /, **values: Any) -> np.ndarray:
        """The vector for these values of the variables."""
        if set(values) != set(self._names):
            raise CombdiffError(f"`pack` takes {', '.join(self._names)}, each by name")
        arrays = [as_array(variable, values[variable.name]) for variable in self._variables]
        for variable, array, coordinates in zip(self._variables, arrays, self._coordinates):
            if array.shape != coordinates.shape:
                raise CombdiffError(f"`{variable.name}` has the shape {array.shape}, not {coordinates.shape}")
            if variable.symmetry and self._function._options.checks != "none":
                inexact = array if array.dtype.kind in "fc" else array.astype(float)
                SymmetryCheck(variable, array.shape, inexact.dtype, True)(inexact)
        return self._packed(arrays)

    def unpack(self, x: Any) -> dict[str, Any]:
        """The variables, by name."""
        vector = as_array(t.Variable("x", t.REAL), x)
        if vector.shape != (self._ends[-1],):
            raise CombdiffError(f"the packed vector has the shape ({self._ends[-1]},), not {vector.shape}")
        parts = np.split(vector, self._ends[:-1])
        return {name: own.unpack(part)[()] for name, own, part in zip(self._names, self._coordinates, parts)}

    def _packed(self, arrays: Any) -> np.ndarray:
        return np.concatenate([own.pack(array) for own, array in zip(self._coordinates, arrays)])

    def _evaluated(self, x: Any) -> tuple[bytes, float, np.ndarray]:
        """An optimiser asks for the value and the gradient at the same point, and they share their work."""
        key, last = np.asarray(x).tobytes(), self._last
        if last is None or last[0] != key:
            value, gradients = self._value_and_grad(*self.unpack(x).values())
            last = self._last = key, float(np.real(np.asarray(value))), self._packed(leaves(gradients))
        return last

    def fun(self, x: Any) -> float:
        """The value, or its real part."""
        return self._evaluated(x)[1]

    def jac(self, x: Any) -> np.ndarray:
        """The gradient."""
        return self._evaluated(x)[2].copy()

    def hessp(self, x: Any, p: Any) -> np.ndarray:
        """The Hessian at `x` times `p`."""
        product = self._function.hvp(*self._names)(*self.unpack(x).values(), *self.unpack(p).values())
        return self._packed(leaves(product))

    def hessian(self, x: Any) -> LinearOperator[np.float64]:
        """The Hessian at `x`, as a real symmetric operator. What depends on `x` alone is computed once."""
        from scipy.sparse.linalg import LinearOperator

        at_x = self._function.hvp(*self._names).bind(**self.unpack(x))

        def times(p: Any) -> Any:
            if np.iscomplexobj(p):
                return times(p.real) + 1j * times(p.imag)
            return self._packed(leaves(at_x(*self.unpack(np.ravel(p)).values())))

        operator: Any = LinearOperator
        return operator((len(self.x0), len(self.x0)), matvec=times, rmatvec=times, dtype=float)  # type: ignore[no-any-return]

    def minimize(self, method: str = "L-BFGS-B", **options: Any) -> OptimizeResult[Any]:
        """Calls SciPy with the derivatives that the method uses. The result's `variables` is `x`, unpacked."""
        from scipy import optimize

        name = str(method).lower()
        given: dict[str, Any] = {"x0": self.x0, "method": method}
        if name not in _WITHOUT_GRADIENT:
            given["jac"] = self.jac
        if name in _WITH_PRODUCTS:
            given["hessp"] = self.hessp
        if name in _WITH_MATRIX:
            given["hess"] = lambda x: self.hessian(x) @ np.eye(len(x))
        result: OptimizeResult[Any] = optimize.minimize(self.fun, **given | options)
        result["variables"] = self.unpack(result["x"])
        return result
