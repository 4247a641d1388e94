"""The tensors that have been planned, and the values that hold them."""

from abc import ABC, abstractmethod
from collections import ChainMap

from combdiff.blaserize.arrays import Axis, Value
from combdiff.blaserize.emitter import Emitter
from combdiff.blaserize.regions import Region
from combdiff.blaserize.sharing import Sharing
from combdiff.blaserize.sums import RunningTotal, Summand
from combdiff.ir.indices import Condition, canonical_axes
from combdiff.ir.polynomial import Factor
from combdiff.ir.terms import Tensor


class TensorStore(ABC):
    """Where the planning of one product or library call finds its operands."""

    def __init__(self, emitter: Emitter, requirements: tuple[Condition, ...]) -> None:
        self.emitter = emitter
        self.requirements = requirements
        self.stored: ChainMap[Tensor, Value] = ChainMap()
        self.sharing = Sharing()
        # The tensor that is being planned is returned to the caller.
        self.is_result = False

    @abstractmethod
    def value_of(self, tensor: Tensor) -> Value:
        """Plans a tensor, once. Its axes are labelled by position, in any order, and may cover only a part."""

    @abstractmethod
    def value_for(self, factor: Factor, region: Region) -> Value:
        """Returns what to read a factor from: its tensor, or just the part that a slice needs."""

    def full_axes(self, tensor: Tensor) -> tuple[Axis, ...]:
        return tuple(map(self.emitter.target.axis, canonical_axes(tensor.domains)))

    def filled(self, tensor: Tensor) -> Value:
        """Returns every element of a tensor, with nothing pending, and with the axes in memory order."""
        emitter, axes, value = self.emitter, self.full_axes(tensor), self.value_of(tensor)
        if set(value.axes) != set(axes):
            region = Region(emitter, self.stored, value.axes, (), self.requirements)
            total = RunningTotal(emitter, axes)
            total.add(Summand(value, tuple(axis.label for axis in axes), region))
            value = total.value()
        return emitter.settled(value)

    def whole(self, tensor: Tensor) -> Value:
        """Returns every element of a tensor, with nothing pending, and with the axes in order."""
        return self.filled(tensor).along(self.full_axes(tensor))
