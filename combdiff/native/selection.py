"""Chooses the buffers that loops will make. The rest are left to NumPy and BLAS."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from combdiff.blaserize import steps as s
from combdiff.blaserize.arrays import Buffer, Value, size_of
from combdiff.ir.operation import Operation
from combdiff.native.elements import Recipe, axes_of
from combdiff.native.nests import long_extents
from combdiff.native.recipes import RecipeBook

# Connected steps repay compiling if they handle this many elements for each array that they hand to NumPy.
LEAST_ELEMENTS = 1 << 16
# A step on this many elements takes NumPy no longer than its call.
CALL_ELEMENTS = 512
# BLAS is far from its best on a matrix this thin.
_THIN = 16
# Up to this thickness a product in tiles is nearly as fast as BLAS.
_TILED = 128
# An array is vast if it has this many bytes, and is several times as large as any argument or result.
_VAST_BYTES = 1 << 25


def vast_bytes(procedure: s.Procedure, book: RecipeBook) -> int:
    """The size from which an intermediate is worth any amount of recomputing."""
    made = {result for step in procedure.steps for result in step.results}
    given = [buffer for step in procedure.steps for buffer in step.inputs if buffer not in made]
    given += [value.source for value in procedure.returned if isinstance(value.source, Buffer)]
    target = book.target
    largest = max((buffer.size * target.itemsize(buffer.dtype) for buffer in given), default=0)
    return min(max(_VAST_BYTES, 4 * largest), (target.memory_limit or 1 << 62) // 4)


def selected(procedure: s.Procedure, book: RecipeBook, vast: int) -> dict[Buffer, Recipe]:
    """The recipes to be used, each after those that it reads."""
    chosen: dict[Buffer, Recipe] = {}
    thin: dict[Buffer, Recipe] = {}
    for buffer, recipe in book.recipes.items():
        step = recipe.steps[0]
        is_vast = any(
            x.size * book.target.real_bytes >= vast for own in recipe.steps for x in (buffer, *own.inputs)
        )
        is_in_place = isinstance(step, s.Allocate) and any(x in procedure.owned for x in step.inputs)
        if _is_small(recipe) or is_in_place or not (buffer.varies or is_vast or not LEAST_ELEMENTS):
            continue
        if (
            not isinstance(step, s.Contraction)
            or is_vast
            or (not recipe.is_product and _beats_blas(step, chosen))
        ):
            chosen[buffer] = recipe
        elif not needs_blas(recipe):
            thin[buffer] = recipe
    for part in _connected(chosen | thin):
        functions = sum(_elements(chosen[x]) for x in part if x in chosen and _applies_a_row(chosen[x]))
        tall = Counter(x for buffer in part if buffer in thin for x in _inputs(thin[buffer]) if _is_tall(x))
        # Two products with a tall matrix can read it once between them.
        chosen |= {x: thin[x] for x in part if x in thin and any(tall[y] > 1 for y in _inputs(thin[x]))}
        # A product beside enough other work gains more from staying in cache than it loses to BLAS.
        chosen |= {x: thin[x] for x in part if x in thin and _elements(thin[x]) <= 2 * _TILED * functions}
    handed = {
        x
        for step in procedure.steps
        if chosen.keys().isdisjoint(step.results)
        for x in step.inputs
        if x.size > 1
    }
    parts = (part for part in _connected(chosen) if _repays([chosen[x] for x in part], len(handed & {*part})))
    kept = {buffer for part in parts for buffer in part}
    kept |= _small_between(book.recipes, kept)
    # A step is replaced with all its results, or not at all.
    steps = {book.recipes[buffer].steps[-1] for buffer in kept}
    return {buffer: recipe for buffer, recipe in book.recipes.items() if recipe.steps[-1] in steps}


def needs_blas(recipe: Recipe) -> bool:
    method = getattr(recipe.steps[0], "method", None)
    return isinstance(method, s.BatchedMatmul) and min(map(size_of, method[1:4])) > _TILED


def _is_tall(buffer: Buffer) -> bool:
    return (
        len(buffer.shape) == 2
        and buffer.size >= 16 * LEAST_ELEMENTS
        and max(buffer.shape) >= 8 * min(buffer.shape)
    )


def _is_small(recipe: Recipe) -> bool:
    return _elements(recipe) < min(CALL_ELEMENTS, LEAST_ELEMENTS)


def _applies_a_row(recipe: Recipe) -> bool:
    return isinstance(getattr(recipe.steps[0], "operation", None), Operation) or isinstance(
        recipe.steps[0], s.RowCall
    )


def _inputs(recipe: Recipe) -> set[Buffer]:
    return {buffer for step in recipe.steps for buffer in step.inputs}


def _small_between(recipes: dict[Buffer, Recipe], kept: set[Buffer]) -> set[Buffer]:
    """The small buffers that lead from one loop to another, which can then be in the same kernel."""
    after: set[Buffer] = set()
    for buffer, recipe in recipes.items():
        if buffer.varies and _is_small(recipe) and any(x in kept or x in after for x in _inputs(recipe)):
            after.add(buffer)
    needed: set[Buffer] = set()
    for buffer, recipe in reversed(recipes.items()):
        if buffer in kept or (buffer in needed and buffer in after):
            needed |= _inputs(recipe)
    return after & needed


def _elements(recipe: Recipe) -> int:
    return max(size_of(axes_of(step)) for step in recipe.steps)


def _beats_blas(step: s.Contraction, chosen: dict[Buffer, Recipe]) -> bool:
    def long_size(value: Value) -> int:
        return size_of(axis for axis in value.axes if long_extents([axis.size]))

    axes = axes_of(step)
    if not isinstance(step.method, s.BatchedMatmul) or not long_extents(
        a.size for a in axes if a not in step.axes
    ):
        return True
    larger = max(step.reads, key=long_size)
    others = size_of(axis for axis in axes if axis not in larger.axes)
    return (larger.source in chosen and others <= _THIN) or size_of(step.method.inner) <= _THIN


def _repays(recipes: Sequence[Recipe], handed: int) -> bool:
    steps = [step for recipe in recipes for step in recipe.steps]
    # NumPy is as quick at one pass of arithmetic, and BLAS at one product.
    is_one_pass = len(steps) == 1 and (
        isinstance(steps[0], s.Contraction | s.Allocate | s.LibraryCall)
        or isinstance(getattr(steps[0], "operation", None), s.Arithmetic)
    )
    return not LEAST_ELEMENTS or (
        sum(map(_elements, recipes)) >= LEAST_ELEMENTS * max(handed, 1) and not is_one_pass
    )


def _connected(recipes: dict[Buffer, Recipe]) -> list[list[Buffer]]:
    """The buffers in sets that read one another, or the same large array."""
    neighbours: dict[Buffer, list[Buffer]] = defaultdict(list)
    for buffer, recipe in recipes.items():
        for other in (x for step in recipe.steps for x in (*step.inputs, *step.results)):
            if other in recipes or other.size >= _elements(recipe):
                neighbours[buffer].append(other)
                neighbours[other].append(buffer)
    parts, seen = [], set()
    for start in (buffer for buffer in recipes if buffer not in seen):
        seen.add(start)
        part = [start]
        for buffer in part:
            new = [other for other in dict.fromkeys(neighbours[buffer]) if other not in seen]
            seen.update(new)
            part += new
        parts.append([buffer for buffer in part if buffer in recipes])
    return parts
