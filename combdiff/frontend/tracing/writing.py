"""Writing in place: into traced arrays, through their views, and into NumPy arrays, which stay as they are.

A write gives the array a new term. Which elements a view shares with its parent is asked of NumPy itself, by
taking the same view of an array that numbers the elements.
"""

from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.frontend.tracing import masks
from combdiff.frontend.tracing.arrays import RULES, Traced, View, rule, run
from combdiff.frontend.tracing.constants import concrete, lift, memory_of, tabulated
from combdiff.frontend.tracing.elementwise import broadcast
from combdiff.frontend.tracing.joining import layered
from combdiff.frontend.tracing.selections import is_value_mask, spread, unselected
from combdiff.frontend.tracing.trace import CannotMerge, current
from combdiff.ir import build
from combdiff.ir import terms as t
from combdiff.ir.indices import IndexExpr, condition, equal_in, fresh_axes, integer, within

# A write to more elements than this is one operation on the whole array.
_MOST_PATCHES = 4


@rule("setitem")
def setitem(target: Any, key: Any, value: Any) -> None:
    array = writable(target)
    mask, *rest = key if isinstance(key, tuple) and key else (key,)
    if is_value_mask(mask):
        inner = (*[slice(None)] * mask.ndim, *rest)
        old = array[inner] if all(isinstance(part, slice | int) for part in rest) else None
        whole = None if old is None else unselected(value, mask, old.ndim - mask.ndim + 1)
        if old is not None and whole is not None:
            return setitem(array, inner, np.where(spread(mask, old.ndim), _cast(lift(whole), array), old))
    new = _cast(lift(value), array)
    if new.body.free_indices.difference(new.axes):
        raise CombdiffError("what depends on an index of `cd.sum` or `cd.array` cannot be written in place")
    if array.origin is None and _is_block(array, key):
        _note_write(array, _with_block(array, key, _if_taken(array, new, key)))
    else:
        root, places = _located(array)
        if not places.flags.writeable and array is not root:
            raise CombdiffError(
                "this writes to a view that is read-only, or of another dtype; write to a copy"
            )
        _scatter(root, np.asarray(places[concrete(key)]), new)
    return None


@rule("update")
def _update(target: Any, result: Any) -> Traced:
    """`target += ...` and `out=target`, which unlike an assignment to a slice do not convert downwards."""
    array, new = writable(target), lift(result)
    if not np.can_cast(new.dtype, array.dtype, "same_kind") and (new.kind, array.kind) != ("int", "int"):
        raise CombdiffError(f"NumPy cannot store {new.dtype} in place in {array.dtype}; write `a = a + b`")
    if new.ndim > array.ndim:
        raise CombdiffError(f"{new.describe()} cannot be stored in place in {array.describe()}")
    setitem(array, ..., new)
    return array


def writable(target: Any) -> Traced:
    """The traced array that takes the writes to this one. A NumPy array gets one, for all its views."""
    trace = current()
    if isinstance(target, np.ndarray):
        memory = memory_of(target)
        if not target.flags.writeable:
            raise CombdiffError("this writes to an array that is read-only")
        if id(memory) not in trace.overwritten:
            whole = (x for x in (target, memory, memory.T) if x.flags.c_contiguous and x.size == memory.size)
            layout = next((x for x in whole if x.dtype == memory.dtype), None)
            if layout is None:
                raise CombdiffError("this array has gaps in memory; write to a copy of it")
            root = lift(layout)
            root.branches_before = 0
            trace.overwritten[id(memory)] = layout, root
    elif not isinstance(target, Traced):
        raise CombdiffError(f"only an array can be written in place, not {type(target).__name__}")
    return lift(target)


@rule("overwritten")
def _overwritten(array: Any) -> Traced:
    """The traced view that stands for a NumPy array whose memory was written to."""
    layout, root = current().overwritten[id(memory_of(array))]
    offset = array.ctypes.data - layout.ctypes.data
    if not offset and (array.shape, array.strides, array.dtype) == (
        layout.shape,
        layout.strides,
        layout.dtype,
    ):
        return lift(root)
    if array.dtype not in (layout.dtype, layout.real.dtype):
        raise CombdiffError("an array that was written in place cannot be viewed with another dtype")
    steps = (line * stride for line, stride in zip(np.indices(array.shape, sparse=True), array.strides))
    flat = np.broadcast_to(sum(steps, offset) // layout.itemsize, array.shape)

    def part(whole: Any) -> Any:
        return (
            whole if array.dtype == layout.dtype else whole.imag if offset % layout.itemsize else whole.real
        )

    def reread(parent: Traced) -> Traced:
        return lift(run("copy", part(parent[np.unravel_index(flat, layout.shape)])))

    view = reread(root)
    view.origin = View(
        root, reread, lambda places: part(places.ravel()[flat]), root.version, root.trace.writes
    )
    return view


@rule("view")
def _viewed_as(array: Traced, dtype: Any = None) -> Any:
    """`array.view(dtype)`, between complex numbers and pairs of real ones."""
    wanted = array.dtype if dtype is None or dtype is np.ndarray else np.dtype(dtype)
    if wanted == array.dtype:
        return array[...]
    if {wanted.kind, array.dtype.kind} != {"f", "c"} or np.finfo(wanted) != np.finfo(array.dtype):
        raise CombdiffError(f"{array.dtype} cannot be viewed as {wanted} in a trace; use `.astype`")

    def reread(parent: Traced) -> Traced:
        if parent.is_complex:
            return lift(np.stack([parent.real, parent.imag], -1).reshape(*parent.shape[:-1], -1).copy())
        pairs = parent.reshape(*parent.shape[:-1], -1, 2)
        return lift(pairs[..., 0] + 1j * pairs[..., 1])

    result = reread(array)
    # It follows writes to its parent, and is read-only itself.
    result.origin = View(
        array, reread, lambda _: np.broadcast_to(0, _shape(result)), array.version, array.trace.writes
    )
    return result


@rule("set shape")
def _set_shape(array: Traced, shape: Any) -> None:
    """Its views would lose their places, so from now on nothing may write to its memory."""
    array.trace.needs_one_arm()
    reshaped, root = array.reshape(shape), array
    while root.origin is not None:
        root = root.origin.parent
    array.become(reshaped).version -= 1
    array.origin, array.is_read_only, root.is_read_only = None, True, True


@rule("update view")
def _update_view(array: Traced) -> None:
    view = array.origin
    assert view is not None
    view.writes = array.trace.writes
    view.parent.update()
    if view.parent.version != view.version and _located(array)[0] is not array:
        view.version = view.parent.version
        array.become(view.reread(view.parent))


def _located(array: Traced) -> tuple[Traced, Any]:
    """The array that owns the elements of this one, and their numbers there."""
    if array.origin is not None:
        root, places = _located(array.origin.parent)
        found = array.origin.locate(places)
        if found is not None:
            return root, found
        array.origin = None
    return array, _numbering(_shape(array), array.is_complex)


@lru_cache(maxsize=4)
def _numbering(shape: tuple[int, ...], is_complex: bool) -> Any:
    """Numbers the elements from 0. The imaginary part of element n has the number -1 - n."""
    numbers = np.arange(prod(shape)).reshape(shape)
    return np.asarray(numbers + 1j * (-1 - numbers)) if is_complex else numbers


def _shape(array: Traced) -> tuple[int, ...]:
    return tuple(map(int, array.shape))


def _cast(value: Traced, array: Traced) -> Traced:
    if (value.kind, value.is_complex) == (array.kind, array.is_complex):
        return value
    return lift(run("astype", value, array.dtype))


def _fitted(value: Traced, like: Traced) -> Traced:
    """The value, broadcast to the shape of the elements that it replaces."""
    while value.ndim > like.ndim and value.domains[0].fixed_size == 1:
        value = value[0]
    domains = broadcast([like, value])
    if [d.fixed_size == 1 for d in domains] != [d.fixed_size == 1 for d in like.domains]:
        raise CombdiffError(f"{value.describe()} cannot be stored in place in {like.describe()}")
    if value.domains == like.domains:
        return value
    return tabulated(like.domains, lambda *axes: value.aligned(axes), value.kind)


def _if_taken(root: Traced, new: Traced, key: Any) -> Traced:
    """What to write, which inside an arm of a branch is the old value for the calls that do not take it."""
    arms = [arm for arm in root.trace.arms if arm.serial > root.branches_before]
    for arm in reversed(arms):
        new = run("where", arm.holds, new, root[key])
    return new


def _note_write(root: Traced, new: Traced | None = None) -> None:
    if root.is_read_only:
        raise CombdiffError("an array whose `.shape` was set cannot be written to in a trace; use `.reshape`")
    if root.merged_at is not None:
        root.trace.stop(CannotMerge(root.merged_at))
    if new is not None:
        root.become(new)
    root.version += 1
    root.trace.note_change(id(root), root)
    root.trace.writes += 1


def _is_block(array: Traced, key: Any) -> bool:
    """Whether the subscripts select a box that is better described by its bounds than element by element."""
    parts = key if isinstance(key, tuple) else (key,)
    for part in parts:
        if isinstance(part, slice):
            if concrete(part.step) not in (None, 1, -1):
                return False
        elif isinstance(part, Traced):
            if part.ndim or part.kind != "int" or part.body.free_indices:
                return False
        elif not (part is ... or type(part) is int or isinstance(part, np.integer)):
            return False
    if all(part is ... for part in parts):
        return True
    if any(domain.kind != "plain" for domain in array.domains):
        return False
    bounds = [x for part in parts for x in ((part.start, part.stop) if isinstance(part, slice) else [part])]
    is_computed = any(isinstance(x, Traced) and x.body.free_variables for x in bounds)
    if is_computed or any(domain.fixed_size is None for domain in array.domains):
        return True
    return bool(np.broadcast_to(0, _shape(array))[concrete(key)].size > _MOST_PATCHES)


def _subscripts(array: Traced, key: Any) -> tuple[Traced, tuple[IndexExpr, ...]]:
    """An array with the shape of `array[key]`, and the subscripts of `array` in terms of its axes."""
    probe = Traced.of(t.Variable("", t.TensorType(array.domains)))[key]
    assert isinstance(probe.body, t.Element)
    return probe, probe.body.args


def _with_block(array: Traced, key: Any, value: Traced) -> Traced:
    probe, args = _subscripts(array, key)
    new = _fitted(value, probe)
    if args == probe.axes and probe.domains == array.domains:
        return new
    axes, inside = fresh_axes(array.domains), t.ONE
    places: list[IndexExpr] = []
    for axis, arg in zip(axes, args):
        tests = [condition(axis - arg, "==")]
        for own in (own for own in probe.axes if arg.coefficient(own)):
            sign = arg.coefficient(own)
            places.append((axis - (arg - own * sign)) * sign)
            tests = list(within(places[-1], own.domain))
        for test in (test for test in tests if not array.trace.knows(test)):
            inside = masks.select(inside, masks.holds(test))
    return layered(Traced(axes, masks.choose(inside, new.at(places), array.at(axes)), array.kind))


def _scatter(root: Traced, places: Any, value: Traced) -> None:
    """Writes to the elements with these numbers. Where one is named twice, the last value stays."""
    shape, flat = _shape(root), np.where(places.real < 0, -1 - places.real, places.real).astype(int)
    key = np.unravel_index(flat, shape) if shape else ()
    new = _fitted(value, lift(np.broadcast_to(0, places.shape)))
    if not places.size:
        return
    if root.is_complex and not np.iscomplexobj(places):
        new = root[key].real + 1j * new if places.flat[0] < 0 else new + 1j * root[key].imag
    new = _if_taken(root, new, key)
    if places.size <= _MOST_PATCHES:
        elements = {tuple(int(k[n]) for k in key): new[n].body for n in np.ndindex(places.shape)}
        root.patches |= elements
        return _note_write(root)
    source = np.full(prod(shape), -1)
    source[flat.ravel()] = np.arange(flat.size)
    source = source.reshape(shape)
    is_uniform = new.body.free_indices.isdisjoint(new.axes)
    moved = (
        Traced((), new.body, new.kind) if is_uniform else new[np.unravel_index(source.clip(0), flat.shape)]
    )
    return _note_write(root, layered(_fitted(run("where", source >= 0, moved, root), root)))


@rule("read patches")
def _read_patches(array: Traced, key: Any) -> Traced:
    """`array[key]` for constant subscripts, with the patches that lie there."""
    shape = _shape(array)
    places = np.asarray(_numbering(shape, False)[key])
    if not places.ndim:
        place = tuple(map(int, np.unravel_index(places, shape))) if shape else ()
        patch = array.patches.get(place)
        return lift(array.unpatched[place]) if patch is None else Traced((), patch, array.kind)
    result = lift(run("copy", array.unpatched[key]))
    patches = dict(
        zip(np.ravel_multi_index(np.transpose(list(array.patches)), shape), array.patches.values())
    )
    for place in map(tuple, np.argwhere(np.isin(places, list(patches))).tolist()):
        result.patches[place] = patches[places[place]]
    return result


@rule("patched body")
def _patched_body(array: Traced) -> t.Scalar:
    axes, is_old = array.axes, np.ones(_shape(array), bool)
    cases = []
    for place, term in array.patches.items():
        is_old[place] = False
        for axis, n in zip(axes[::-1], place[::-1]):
            term = masks.select(masks.holds(condition(axis - axis.domain.first - integer(n), "==")), term)
        cases.append(term)
    old = masks.select(lift(is_old).aligned(axes), array.unpatched.body) if is_old.any() else t.ZERO
    return layered(Traced(axes, masks.total(old, *cases), array.kind)).at(axes)


@rule("ufunc.at")
def _at(name: str, target: Any, key: Any, value: Any = None) -> None:
    array = writable(target)
    if name in ("add", "subtract"):
        setitem(array, ..., run(name, array, scattered_sum(array, key, lift(value))))
        return
    places = np.asarray(_numbering(_shape(array), False)[concrete(key)])
    operands = [] if value is None else [np.broadcast_to(lift(value), places.shape)]
    for n in np.ndindex(places.shape):
        place = np.unravel_index(places[n], _shape(array))
        setitem(array, place, getattr(np, name)(array[place], *(x[n] for x in operands)))


def scattered_sum(like: Traced, key: Any, value: Traced) -> Traced:
    """The array of the shape of `like` in which each element of `value` is added at its place in `like[key]`."""
    probe, args = _subscripts(like, key)
    term = _fitted(value, probe).at(probe.axes)

    def element(*axes: IndexExpr) -> t.Scalar:
        return build.contract(probe.axes, build.guard(map(equal_in, like.domains, axes, args), term))

    return tabulated(like.domains, element, "int" if value.kind == "bool" else value.kind)


@rule("fill_diagonal")
def _fill_diagonal(a: Any, val: Any, wrap: bool = False) -> None:
    array = writable(a)
    if array.ndim == 2 and not wrap and not np.ndim(val):
        if array.trace.in_example(array.domains[0].size - array.domains[1].size) == 0:
            array.trace.unify(array.domains[0], array.domains[1], "the sides differ")
        is_diagonal = run("eye", *array.shape, dtype=bool)
        return setitem(array, ..., run("where", is_diagonal, _cast(lift(val), array), array))
    source = np.full(_shape(array), -1)
    np.fill_diagonal(source, np.arange(int(np.size(val))), wrap)
    return setitem(array, source >= 0, lift(val).ravel()[source[source >= 0]])


@rule("copyto")
def _copyto(dst: Any, src: Any, where: Any = True) -> None:
    setitem(dst, ..., src if where is True else run("where", where, src, dst))


@rule("put")
def _put(a: Any, ind: Any, v: Any) -> None:
    places, values = np.ravel(concrete(ind)), lift(v).ravel()
    setitem(writable(a).flat, places, values[np.arange(len(places)) % len(values)])


@rule("putmask")
def _putmask(a: Any, mask: Any, values: Any) -> None:
    array, new = writable(a), lift(values)
    if new.ndim and new.domains != array.domains:
        new = new.ravel()[_numbering(_shape(array), False) % int(new.size)]
    _copyto(array, new, mask)


@rule("place")
def _place(arr: Any, mask: Any, vals: Any) -> None:
    holds, new = lift(mask) != 0, lift(vals).ravel()
    setitem(arr, holds, new[0] if new.size == 1 else new[np.arange(int(holds.sum())) % len(new)])


# The operations that write to their first argument.
WRITERS = frozenset(["fill_diagonal", "copyto", "put", "putmask", "place", "at", "fill", "sort"])
RULES["extract"] = lambda condition, arr: lift(arr).ravel()[lift(condition).ravel() != 0]
