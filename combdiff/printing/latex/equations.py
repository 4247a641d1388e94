"""A definition as equations: one for each intermediate, result and assumption."""

from collections.abc import Iterator

import numpy as np

from combdiff.errors import CombdiffError
from combdiff.ir import terms as t
from combdiff.ir.build import number
from combdiff.ir.definition import Definition
from combdiff.ir.indices import Index, fresh_axes
from combdiff.ir.node import Node
from combdiff.printing.latex.expressions import LatexPrinter
from combdiff.printing.latex.fields import FieldStyle, field_style
from combdiff.printing.latex.indices import bracketed
from combdiff.printing.latex.layout import EquationLine, aligned, width
from combdiff.printing.latex.left_sides import LeftSide, left_sides
from combdiff.printing.latex.loops import StepSymbols
from combdiff.printing.latex.symbols import Symbols
from combdiff.printing.matrix_forms import (
    Chain,
    Diag,
    Marked,
    Ones,
    Total,
    Whole,
    is_field,
    is_row,
    parts_of,
    rank_of,
)
from combdiff.printing.matrix_recognition import Recogniser
from combdiff.printing.names import Names
from combdiff.printing.readable import printed_nodes
from combdiff.printing.term_layout import as_quotient

_SPARE_LETTERS = ("sczZSQ", "uwzvygh", "MPQRXYZ")  # by rank
_MOST_ENTRIES = 8  # along an axis of a literal array that is written out
_WIDEST_LITERAL = 20.0
_WIDEST_START = 5.0


def formula(definition: Definition, notation: str = "auto", einstein: bool = False) -> str:
    """Returns math-mode LaTeX for a definition that `readable` has arranged."""
    if notation not in ("auto", "matrix", "index"):
        raise CombdiffError(f'`notation` is "auto", "matrix" or "index", not {notation!r}')
    nodes = printed_nodes([*definition.outputs, *(x for pair in definition.assumptions for x in pair)])
    recogniser, style = None, field_style(nodes)
    if notation == "matrix" or (notation == "auto" and not einstein):
        recogniser = Recogniser(_is_natural if notation == "auto" else _is_writable, style.is_local)
    return aligned(list(_Equations(definition, nodes, recogniser, einstein, style)))


def _is_writable(form: t.Scalar) -> bool:
    """Returns whether a form has only vectors and matrices, and no sum of all their elements."""
    return not any(
        isinstance(part, Total)
        or rank_of(part) > 2
        or (
            isinstance(part, Whole)
            and not part.hidden
            and any(d.kind == "continuous" for d in part.tensor.domains)
        )
        for part in parts_of(form)
    )


def _is_natural(form: t.Scalar) -> bool:
    """Returns whether matrices read better than indices: not with vectors of ones, nor for elementwise work alone."""
    if not as_quotient(form).coefficient:
        return True
    parts = parts_of(form)
    if not _is_writable(form):
        return False
    factors = [x for part in parts if isinstance(part, Chain) for x in part.factors]
    if any(isinstance(x.value if isinstance(x, Marked) and is_row(x) else x, Ones) for x in factors):
        return False
    if is_field(form):
        return True
    functions = [x for x in parts if isinstance(x, t.Apply) and x.name not in ("re", "im") and rank_of(x)]
    powers = [x for x in parts if isinstance(x, t.Power) and rank_of(x)]
    products = [x for x in parts if isinstance(x, t.Mul) and sum(rank_of(f) > 0 for f in x.factors) > 1]
    diagonals = [x for x in parts if isinstance(x, Diag)]
    is_plain = all(rank_of(x) == 1 and not x.operation.indicator for x in functions)
    if not is_plain or any(x.exponent < 0 for x in powers):
        return False
    chains = (x for x in parts if isinstance(x, Chain))
    contracts = any(sum(factor not in diagonals for factor in x.factors) > 1 for x in chains)
    return contracts or not (functions or powers or products or set(diagonals) & set(factors))


class _LetterNames(Names):
    """Names intermediates by single letters, as a paper would."""

    def _suggestion(self, let: t.Tensor) -> str:
        """Returns the name of a root's unknown, and otherwise one letter, while they last."""
        if isinstance(let, t.Named) and isinstance(let.value, t.Root):
            return let.value.unknown.name
        if isinstance(let, t.Named) and (own := super()._suggestion(let)):
            return own
        spare = _SPARE_LETTERS[min(let.rank, 2)]
        return next((x for x in spare if x not in self.taken and x not in self.user_letters), "")


class _Equations:
    """Yields the lines of a formula: its intermediates, results, assumptions and sizes."""

    def __init__(
        self,
        definition: Definition,
        nodes: list[Node],
        recogniser: Recogniser | None,
        einstein: bool,
        style: FieldStyle,
    ) -> None:
        calls = [n for n in nodes if isinstance(n, t.Call | t.Application)]
        arguments = [
            x for n in calls if isinstance(n, t.Call) or not n.operation.is_reduction for x in n.args
        ]
        apart = {
            x
            for x in arguments
            if isinstance(x, t.Array) and x.axes and not (recogniser and recogniser.form_of(x))
        }
        self.definition = definition
        self.names = _LetterNames(definition, apart=apart)
        for let in self.names.lets:
            if isinstance(let, t.Named) and isinstance(let.value, t.Root):
                self.names.of[let.value.unknown] = self.names.of[let]
        self._rename_cotangents(nodes)
        ranks = {name: getattr(named, "rank", 0) for named, name in self.names.of.items()}
        self.symbols = Symbols(ranks, [r"\pi"] * (t.PI in nodes))
        self.printer = LatexPrinter(self.names, self.symbols, recogniser, einstein, style)
        self.steps = StepSymbols(self.printer)

    def _rename_cotangents(self, nodes: list[Node]) -> None:
        """Makes the cotangent of h the multiplier λ_h, since a bar would be read as a conjugate."""
        states = [
            x for step in nodes if isinstance(step, t.Recurrence) and step.is_backward for x in step.states
        ]
        own = [
            self.names.of[x]
            for x in (*states, *(let for let in self.names.lets if getattr(let, "weak", False)))
        ]
        renamed = {
            name: self.names.claim(f"lambda_{name.replace('_bar', '', 1)}") for name in own if "_bar" in name
        }
        self.names.of |= {term: renamed[name] for term, name in self.names.of.items() if name in renamed}

    def __iter__(self) -> Iterator[EquationLine]:
        runs = set()
        for let in self.names.lets:
            if isinstance(let, t.Named) and isinstance(let.value, t.Loop):
                if let.value.recurrence not in runs:
                    runs.add(let.value.recurrence)
                    yield from self._loop(let.value)
            elif let is next(filter(None, self.names.results_with(let)), let):
                yield self._let(let)
        for head, output in zip(left_sides(self.definition, self.symbols), self.definition.outputs):
            yield self._defining(head, output, output in self.names.of)
        for left, right in self.definition.assumptions:
            yield self._relating(left, right, r"\text{assumed}")
        yield from self._sizes()

    def _let(self, let: t.Tensor) -> EquationLine:
        if isinstance(let, t.Data):
            return self._literal(let)
        value, name = let.value if isinstance(let, t.Named) else let, self.printer.symbol(let)
        if results := self.names.results_with(let):
            listed = ", ".join(
                self.printer.symbol(result).tex if result else r"\bullet" for result in results
            )
            return EquationLine(bracketed(listed), f"= {self.printer.written_out(value)[0]}")
        if isinstance(value, t.Root):
            zero = t.Array(fresh_axes(value.domains), t.ZERO)
            start = self.printer.form_of(value.start)
            near = self.printer.scalar(start) if start else ""
            near = rf"\text{{ near }}{near}" if near and width(near) < _WIDEST_START else ""
            return self._relating(zero, value.residual, rf"\text{{solved for }}{name.tex}{near}")
        return self._defining(LeftSide(name), value, value is not let and value in self.names.of)

    def _loop(self, loop: t.Loop) -> Iterator[EquationLine]:
        step, names = loop.recurrence, self.names.of
        for state, start in zip(step.states, loop.starts):
            yield self._defining(LeftSide(self.steps.first(step, state)), start, start in names)
        for state, update in zip(step.states, step.updates):
            equation = self._defining(LeftSide(self.steps.following(step, state)), update, update in names)
            note = rf" \quad {{({self.steps.range_of(step)})}}" * (state is step.states[-1])
            yield equation._replace(right=equation.right + note)

    def _defining(self, head: LeftSide, value: t.Tensor, by_name: bool) -> EquationLine:
        printer = self.printer
        # A second derivative by a matrix has no agreed layout.
        is_laid_out = len(head.variables) < 2 or all(variable.rank < 2 for variable in head.variables)
        if isinstance(value, t.Array) and not by_name:
            form = printer.form_of(value) if is_laid_out else None
            axes, body = value.axes, form or value.body
            if form and printer.shown(axes):
                with printer.binding([x for x in axes if x not in printer.shown(axes)], value.body):
                    return EquationLine(head.tex(printer, ()), f"= {printer.scalar(form)}")
        elif (
            is_laid_out
            and printer.recogniser
            and 0 < len(printer.shown(fresh_axes(value.domains))) < 3
            and (printer.is_local or all(d.kind != "continuous" for d in value.domains))
        ):
            tex = printer.symbol(value).tex if by_name else printer.written_out(value)[0]
            return EquationLine(head.tex(printer, ()), f"= {tex}")
        else:
            axes = fresh_axes(value.domains)
            body = value[axes]
        with printer.binding(axes, self._with_variables(head, body, axes)):
            return EquationLine(head.tex(printer, axes), f"= {printer.scalar(body)}")

    def _with_variables(self, head: LeftSide, body: t.Scalar, axes: tuple[Index, ...]) -> t.Scalar:
        """Returns a body times the head's variables, so that a gradient's axes get their letters."""
        start = len(axes)
        for variable in reversed(head.variables):
            start -= variable.rank
            body = variable[axes[start : start + variable.rank]] * body
        return body

    def _relating(self, left: t.Tensor, right: t.Tensor, note: str) -> EquationLine:
        printer = self.printer
        forms = [printer.form_of(side) if printer.recogniser else None for side in (left, right)]
        if forms[0] and forms[1]:
            return EquationLine(printer.whole(left), rf"= {printer.whole(right)} \quad {{({note})}}")
        arrays = [side for side in (right, left) if isinstance(side, t.Array)]
        axes, body = (arrays[0].axes, arrays[0].body) if arrays else (fresh_axes(left.domains), t.ONE)
        with printer.binding(axes, body):
            if printer.einstein and axes:  # With no left-hand side to show it, they might seem summed.
                note += r"\text{, for all }" + ",".join(map(printer.index, axes))
            return EquationLine(
                printer.inside(left, axes), rf"= {printer.inside(right, axes)} \quad {{({note})}}"
            )

    def _literal(self, data: t.Data) -> EquationLine:
        name = self.printer.symbol(data).tex
        if data.rank < 3 and max(data.shape, default=1) <= _MOST_ENTRIES and all(data.shape):
            entries = np.frombuffer(data.buffer, data.dtype).reshape(-1, data.shape[-1] if data.rank else 1)
            rows = [[self._entry(x) for x in row] for row in entries.tolist()]
            total = sum(max(map(width, column)) + 1 for column in zip(*rows)) + 2
            if total < _WIDEST_LITERAL and data.rank == 2:
                table = r" \\ ".join(" & ".join(row) for row in rows)
                return EquationLine(name, rf"= \begin{{pmatrix}} {table} \end{{pmatrix}}", total)
            if data.rank < 2:
                listed = ", ".join(rows[0])
                return EquationLine(name, rf"= {bracketed(listed)}^{{\top}}" if data.rank else f"= {listed}")
        field = "Z" if data.declared.values else "C" if data.is_complex else "R"
        shape = r" \times ".join(map(str, data.shape))
        return EquationLine(name, rf"\in \mathbb{{{field}}}^{{{shape}}} \quad \text{{(given)}}")

    def _entry(self, value: complex) -> str:
        if not np.isfinite(value):
            return rf"\mathrm{{{value}}}"
        parts = [number(value.real), number(value.imag) * t.IMAGINARY[()]]
        shown = tuple(part for part, size in zip(parts, (value.real, value.imag)) if size)
        return self.printer.scalar(t.Add(shown)) if shown else "0"

    def _sizes(self) -> Iterator[EquationLine]:
        """Yields an equation for each size that the formula mentions and that follows from others."""
        printer, done = self.printer, set()
        while pending := [d for d in printer.sizes_shown if d.length is not None and d not in done]:
            done.add(domain := pending[0])
            assert domain.length is not None
            size = printer.index(domain.length)
            if domain.divisor > 1:
                size = rf"\left\lfloor\frac{{{size}}}{{{domain.divisor}}}\right\rfloor"
            yield EquationLine(self.symbols[self.names.of[domain]].tex, f"= {size}")
