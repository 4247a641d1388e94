"""Subscripts. Integers, slices and integer arrays follow NumPy; an index of `cd.sum` follows the language."""

import operator
from typing import Any, cast

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.scope import OFFSET, PART, SUBSCRIPT, UNDECIDED
from combdiff.frontend.tracing import user_lines
from combdiff.frontend.tracing.arrays import RULES, Traced, rule
from combdiff.frontend.tracing.constants import concrete, has_traced, lift, table, tabulated
from combdiff.frontend.tracing.elementwise import broadcast, mapped, where
from combdiff.frontend.tracing.masks import index_value, is_size, position
from combdiff.frontend.tracing.trace import Restart, current, unclamped_size
from combdiff.ir import node
from combdiff.ir import terms as t
from combdiff.ir.build import lookup
from combdiff.ir.indices import (
    Domain,
    Index,
    IndexExpr,
    Lookup,
    condition,
    fresh,
    fresh_axes,
    indices_in,
    integer,
    within,
    wrap,
)
from combdiff.operations import application
from combdiff.operations.elementary import nonzero


def whole(value: Any) -> IndexExpr:
    """A Python integer or an expression in sizes."""
    if isinstance(value, Traced) and not value.ndim:
        known = index_value(value.body)
        if known is not None and is_size(known):
            return known
    return integer(operator.index(value))


def as_size(value: IndexExpr) -> Any:
    return Traced((), position(value), "int") if value.terms else value.constant


def wrapped(value: IndexExpr, domain: Domain) -> IndexExpr:
    """The subscript at the place `value` modulo the size, counted from the first element."""
    if domain.kind == "centered":
        return wrap(value, current().sized(domain.size)) + domain.first
    return value if domain.fixed_size == 0 else wrap(value, domain)


@rule("getitem")
def getitem(source: Any, key: Any) -> Traced:
    array = lift(source)
    array.update()
    if array.patches and not has_traced(key):
        patched: Traced = RULES["read patches"](array, key)
        return patched
    if (selected := RULES["masked"](array, key)) is not None:
        return cast(Traced, selected)
    parts = _expanded(array, key)
    domains = iter(array.domains)
    # What each part gives: the axes of the result, and for all but None a subscript.
    slices: dict[int, tuple[tuple[Index, ...], IndexExpr | None]] = {}
    picks: dict[int, Traced] = {}
    for n, part in enumerate(parts):
        if part is None or part is ...:
            slices[n] = (fresh_axes([current().sized(1)] * (part is None)), None)
        elif isinstance(part, slice):
            axis, value = _sliced(next(domains), part)
            slices[n] = ((axis,), value)
        else:
            picks[n] = _picked(next(domains), part)
    picked = fresh_axes(broadcast(list(picks.values())))
    # NumPy puts the axes of integer arrays in their place only if those are neighbours.
    place = min(picks) if picks and max(picks) - min(picks) == len(picks) - 1 else 0
    axes: list[Index] = []
    args: list[IndexExpr] = []
    for n in range(len(parts)):
        own, arg = slices[n] if n in slices else ((), _subscript(picks[n].aligned(picked)))
        axes += [*(picked if n == place else ()), *own]
        args += [] if arg is None else [arg]
    body = _element(array, args)
    is_raw = array.kind == "bool" and isinstance(body, t.Element)
    return Traced(axes, nonzero(body) if is_raw else body, array.kind)


def _subscript(term: t.Scalar) -> IndexExpr | None:
    return term.value if isinstance(term, t.Position) else index_value(term)


def _expanded(array: Traced, key: Any) -> list[Any]:
    """One part for each axis, with any `None` and `...` kept between them."""
    parts: list[Any] = []
    for part in key if isinstance(key, tuple) else (key,):
        if has_traced(part) and not isinstance(part, slice):
            part = lift(part)
        elif part is not None and part is not ... and not isinstance(part, slice):
            part = np.asanyarray(part)
        if not hasattr(part, "dtype") or part.dtype.kind != "b":
            parts.append(part)
        elif not part.ndim:
            raise CombdiffError("a single truth value as a subscript cannot be traced; use `np.where`")
        else:
            mask = concrete(part)
            parts += [_MaskPlaces(*pair) for pair in zip(mask.nonzero(), mask.shape)]
    used = sum(part is not None and part is not ... for part in parts)
    dots = [n for n, part in enumerate(parts) if part is ...]
    if used > array.ndim or len(dots) > 1:
        raise CombdiffError(f"these are too many subscripts for {array.describe()}")
    gap = dots[0] if dots else len(parts)
    parts[gap:gap] = [slice(None)] * (array.ndim - used)
    return parts


class _MaskPlaces:
    """Where a constant mask holds, along an axis of this size."""

    def __init__(self, places: Any, size: int) -> None:
        self.places, self.size = places, size


def _sliced(domain: Domain, part: slice) -> tuple[Index, IndexExpr]:
    trace, step = current(), 1 if part.step is None else operator.index(part.step)
    if any(isinstance(x, Traced) and x.body.free_indices for x in (part.start, part.stop)):
        raise CombdiffError("the bounds of a slice cannot depend on an index; use `np.where` on the indices")
    if (window := _window(domain, part)) is not None:
        return window
    start, stop = (None if bound is None else whole(bound) for bound in (part.start, part.stop))
    if step == 0:
        raise CombdiffError("the step of a slice cannot be zero")
    if start is None and stop is None and abs(step) == 1:
        axis = fresh(domain)
        return axis, axis if step == 1 else domain.first + unclamped_size(domain) - 1 - (axis - domain.first)
    if domain.kind == "continuous":
        raise CombdiffError(f"the continuous domain {domain.name} cannot be sliced")
    if domain is UNDECIDED:
        return (axis := fresh(domain)), axis
    if domain.fixed_size is not None and not any(
        bound is not None and bound.terms for bound in (start, stop)
    ):
        low, high = (None if bound is None else bound.constant for bound in (start, stop))
        first, end = map(integer, slice(low, high, step).indices(domain.fixed_size)[:2])
    else:
        size = unclamped_size(domain)
        first = (integer(0) if step > 0 else size - 1) if start is None else _bound(start, domain, step, True)
        end = (size if step > 0 else integer(-1)) if stop is None else _bound(stop, domain, step, False)
    axis = fresh(trace.sized((end - first) * (1 if step > 0 else -1) + abs(step) - 1, abs(step)))
    return axis, domain.first + first + axis * step


def _bound(bound: IndexExpr, domain: Domain, step: int, is_start: bool) -> IndexExpr:
    """Beyond one end a bound only makes the slice empty. Beyond the other NumPy would clip it."""
    trace = current()
    if bound.terms and len({weight > 0 for _, weight in bound.terms}) == 1:
        from_end = bound.terms[0][1] < 0
        trace.assume(condition(-bound - 1 if from_end else bound, ">="))
    else:
        from_end = trace.decide(condition(-bound - 1, ">="))
    is_lower = is_start == (step > 0)
    if from_end != is_lower:
        return bound + unclamped_size(domain) if from_end else bound
    size = trace.size(domain)
    value = bound + size if from_end else bound
    trace.assume(condition(value + (step < 0) if is_lower else size - (step < 0) - value, ">="))
    return value


def _picked(domain: Domain, part: Any) -> Traced:
    """The subscripts that an integer, an integer array or an index names."""
    trace = current()
    if isinstance(part, _MaskPlaces):
        trace.unify(domain, trace.sized(part.size), "the mask and the axis differ in size")
        part = part.places
    if not isinstance(part, Traced):
        if part.dtype.kind not in "iu" and part.size:
            raise CombdiffError(f"a subscript must be an integer, not {part.dtype}")
        return _constant_subscripts(domain, part) if part.ndim else _place(domain, integer(int(part)))
    body = part.body
    value = _subscript(body)
    if part.kind == "int" and (counter := _counter_of(part)) is not None:
        return _at_each_step(domain, part, counter)
    if value is None:
        tables = [x for x in body.free_variables if x in trace.integers]
        is_table = isinstance(body, t.Element) and body.tensor in tables and body.tensor not in trace.signed
        if isinstance(body, t.Element) and is_table and body.tensor.rank:
            declared = t.TensorType(body.tensor.domains, False, body.tensor.symmetry, domain)
            trace.stop(Restart({tables[0]: t.Variable(tables[0].name, declared)}))
        if isinstance(body, t.Element) and isinstance(body.tensor, t.Data) and part.kind == "int":
            data = body.tensor
            entries = np.frombuffer(data.buffer, data.dtype).reshape(data.shape).astype(int)
            return Traced(part.axes, _constant_subscripts(domain, entries).at(body.args), "int")
        if part.kind == "int" and body.free_indices.issubset(part.axes):
            return _computed_subscripts(domain, part)
        raise CombdiffError(
            "a subscript must be made of indices, sizes and integer tables; declare a table as `index(N)[E]`"
        )
    if not value.free_indices.isdisjoint(trace.binders):
        _note_use(value, domain)
        return part
    if is_size(value):
        return mapped(lambda x, _: x, _place(domain, value), part, kind="int")
    if isinstance(value, Lookup) and not _differ_in_size(value.domain, domain):
        trace.unify(value.domain, domain, f"a table over {value.domain.name} cannot subscript {domain.name}")
        return Traced(part.axes, position(value - value.domain.first + domain.first), "int")
    size = unclamped_size(domain)
    is_range = isinstance(value, Index) and value.domain.kind == domain.kind == "plain"
    if isinstance(value, Index) and is_range and trace.in_example(unclamped_size(value.domain) - size) == 0:
        trace.unify(value.domain, domain, "a subscript is out of range")
    if domain.kind == "periodic" or trace.knows(condition(size - 1 - value, ">=")):
        if domain.kind == "periodic" or trace.knows(condition(value, ">=")):
            return Traced(part.axes, position(value + domain.first), "int")
        if trace.knows(condition(value + size, ">=")):
            return Traced(part.axes, position(wrapped(value, domain)), "int")
    if value.free_variables and value.free_indices.issubset(part.axes):
        return _computed_subscripts(domain, part)
    if value.free_variables or all(i.domain.fixed_size is not None for i in (*part.axes, fresh(domain))):
        raise CombdiffError(f"these subscripts can leave the domain {domain.name}; take them `%` its size")
    trace.pin(value, domain)


def _counter_of(array: Traced) -> t.Variable | None:
    """The counter of `cd.loop`, if that alone decides the array."""
    variables = array.body.free_variables
    if len(variables) != 1 or not array.body.free_indices.issubset(array.axes):
        return None
    (x,) = variables
    return x if isinstance(x, t.Variable) and x.serial and x.type.values is not None else None


def _extremes(array: Any) -> list[IndexExpr] | None:
    """The least and the greatest value, over the steps of `cd.loop`, of a scalar that moves evenly with them."""
    counter = _counter_of(array) if isinstance(array, Traced) and not array.ndim else None
    if counter is None or (value := _subscript(array.body)) is None:
        return None
    now = lookup(counter, ())
    slope = value.coefficient(now)
    if not is_size(first := value - now * slope):
        return None
    return [first, first + (unclamped_size(now.domain) - 1) * slope][:: 1 if slope > 0 else -1]


def _window(domain: Domain, part: slice) -> tuple[Index, IndexExpr] | None:
    """A slice such as `t : t + 3`, which moves with the steps of `cd.loop`."""
    starts, stops = _extremes(part.start), _extremes(part.stop)
    if starts is None or stops is None or part.step is not None:
        return None
    trace, length = current(), whole(part.stop - part.start)
    for needed in (starts[0], length, unclamped_size(domain) - stops[1]):
        trace.assume(condition(needed, ">="), "a slice in `cd.loop` must have one length at every step")
    axis = fresh(trace.sized(length))
    return axis, domain.first + part.start.body.value + axis


def _at_each_step(domain: Domain, part: Traced, counter: t.Variable) -> Traced:
    """Subscripts that the step of `cd.loop` decides. Unless they are plainly in range, they are listed in a table."""
    trace, now = current(), lookup(counter, ())
    guards = [arm.holds for arm in trace.arms if _counter_of(arm.holds) is counter]
    if not guards and (ends := _extremes(part)) is not None and trace.knows(condition(ends[0], ">=")):
        trace.assume(condition(unclamped_size(domain) - 1 - ends[1], ">="), "a subscript is out of range")
        return lift(part + as_size(domain.first))
    for holds in guards:
        part = where(holds, part, 0)
    step = fresh(now.domain)
    listed = Traced((step, *part.axes), node.replace([part.body], {now: step})[0], "int")
    return Traced(part.axes, _picked(domain, listed.concrete()).at([now, *part.axes]), "int")


def _differ_in_size(a: Domain, b: Domain) -> bool:
    return bool(current().in_example(unclamped_size(a) - unclamped_size(b)))


def _computed_subscripts(domain: Domain, part: Traced) -> Traced:
    """Integers that the arguments decide, as a table. The trace serves the calls in which all are in range."""
    part.fix_sizes_and_counts()
    if not part.body.free_variables:
        return _picked(domain, part.concrete())
    size = as_size(current().size(domain))
    if not np.all((part >= -size) & (part < size)):
        raise CombdiffError("a subscript is out of range")
    places = tabulated([domain], lambda i: position(i - domain.first))
    from_start = where(part < 0, part + size, part)
    return Traced.of(application("interval", [from_start.tensor, places.tensor], part.ndim))


def _place(domain: Domain, value: IndexExpr) -> Traced:
    trace = current()
    if domain.kind == "centered" and trace.binders and not value.terms:
        raise CombdiffError(
            f"in index notation a number on the centered domain {domain.name} could be a value or a place; "
            "count from the middle, as in `w[len(w) // 2 + 1]`"
        )
    if domain is UNDECIDED:
        return Traced((), t.ZERO, "int")
    size = trace.size(domain)
    if value.terms and value.terms[0][1] > 0:
        trace.assume(condition(value, ">="))
    elif trace.decide(condition(-value - 1, ">=")):
        value = value + size
    for needed in (value, size - 1 - value):
        trace.assume(
            condition(needed, ">="), f"the subscript is out of range for {domain.fixed_size} elements"
        )
    return Traced((), position(value + domain.first), "int")


def _constant_subscripts(domain: Domain, entries: Any) -> Traced:
    size = domain.fixed_size
    if not entries.size or domain is UNDECIDED:
        return tabulated([*map(current().sized, entries.shape)], lambda *_: t.ZERO, "int")
    for extreme in (entries.min(), entries.max()):
        _place(domain, integer(int(extreme)))
    steps = np.diff(entries.ravel().astype(int))
    if entries.min() >= 0 and max(entries.shape) == entries.size > 1 and np.all(steps == steps[0]):
        # An arithmetic progression is an index, as it is in a slice.
        axes = fresh_axes(map(current().sized, entries.shape))
        value = axes[int(np.argmax(entries.shape))] * int(steps[0]) + int(entries.flat[0])
        return Traced(axes, position(value + domain.first), "int")
    if entries.min() >= 0 and domain.kind != "centered":
        return table(entries, domain)
    if size is None:
        current().pin(domain)
    return table(entries % size + domain.first.constant, domain)


def _note_use(value: IndexExpr, domain: Domain) -> None:
    binders = current().binders
    atoms = [atom for atom, _ in value.terms if isinstance(atom, Index) and atom in binders]
    strength = SUBSCRIPT if isinstance(value, Index) else OFFSET if len(atoms) == 1 else PART
    for atom in atoms if domain is not UNDECIDED else ():
        binders[atom].append((strength, domain))


def _element(array: Traced, args: list[IndexExpr]) -> t.Scalar:
    """A subscript that may leave its domain stays visible, until a guard around it is found."""
    trace = current()
    unproven = []
    for axis, (arg, domain) in enumerate(zip(args, array.domains)):
        domains = [index.domain for index in indices_in(arg)]
        if arg.free_indices.isdisjoint(trace.binders) or UNDECIDED in (domain, *domains):
            continue
        if any((other.kind == "continuous") != (domain.kind == "continuous") for other in domains):
            raise CombdiffError("a subscript cannot mix continuous and discrete indices")
        if isinstance(arg, Index) and isinstance(array.tensor, t.Variable):
            trace.letters[array.tensor.name, axis, domain.name, arg.name] = None
        if isinstance(arg, Lookup) and arg.domain is not domain:
            trace.unify(arg.domain, domain, f"a table over {arg.domain.name} cannot subscript {domain.name}")
        if not all(map(trace.knows, within(arg, domain))):
            unproven.append((arg, domain))
    for arg, domain in unproven:
        trace.unchecked[array.tensor, arg] = CombdiffError(
            f"this subscript can leave the domain {domain.name}; guard it, as in "
            "`np.where(i + 1 < len(x), x[i + 1], 0)`, or declare the domain periodic",
            user_lines.here(),
        )
    return array.tensor[args] if unproven else array.at(args)
