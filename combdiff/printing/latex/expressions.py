"""Scalars, tensors and matrix forms in LaTeX."""

import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import groupby

from combdiff.ir import terms as t
from combdiff.ir.build import multiply
from combdiff.ir.indices import Index, IndexExpr, Lookup, fresh_axes
from combdiff.ir.polynomial import is_inverse
from combdiff.operations import apply
from combdiff.printing.latex.fields import FieldStyle, field_of
from combdiff.printing.latex.indices import IndexPrinter, bracketed, joined
from combdiff.printing.latex.layout import width
from combdiff.printing.latex.products import (
    ATOM,
    HADAMARD,
    OPEN,
    PRODUCT,
    SCRIPTED,
    SUM,
    WIDEST_FRACTION,
    Text,
    as_decimal,
    at_level,
    fraction,
    juxtaposed,
)
from combdiff.printing.latex.symbols import MathSymbol, Symbols, dotted
from combdiff.printing.matrix_forms import (
    Chain,
    Diag,
    Marked,
    MatrixForm,
    MatrixTrace,
    Norm,
    Ones,
    UnitMatrix,
    Whole,
    is_field,
    marked,
    rank_of,
)
from combdiff.printing.matrix_recognition import Recogniser
from combdiff.printing.names import Names
from combdiff.printing.term_layout import as_quotient, comparison_sides, factors_of
from combdiff.printing.vector_notation import VectorOperation

_WIDEST_EXPONENT = 9.0  # ems
_CONSTANTS = {
    "pi": r"\pi",
    "inf": r"\infty",
    "nan": r"\mathrm{NaN}",
    "1j": r"\mathrm{i}",
    "0j": r"0\mathrm{i}",
}
_OPERATORS = {
    "nabla": r"\nabla",
    "div": r"\nabla \cdot",
    "curl": r"\nabla \times",
    "laplacian": r"\nabla^{2}",
}
_MIRRORED = {"<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le"}


class LatexPrinter(IndexPrinter):
    """Writes scalars, tensors and matrix forms. `style` holds the choices that go for a whole formula."""

    def __init__(
        self, names: Names, symbols: Symbols, recogniser: Recogniser | None, einstein: bool, style: FieldStyle
    ) -> None:
        super().__init__(names, symbols, style.is_local)
        self.recogniser = recogniser
        self.einstein = einstein
        self.style = style

    def shown(self, axes: Sequence[Index]) -> list[Index]:
        """Returns the axes that need subscripts."""
        return [axis for axis in axes if not self.is_local or axis.domain.kind != "continuous"]

    def form_of(self, tensor: t.Tensor) -> t.Scalar | None:
        """Returns the tensor written without subscripts, if it is to be."""
        if not isinstance(tensor, t.Array):
            return Whole(tensor)
        form = self.recogniser.form_of(tensor) if self.recogniser else None
        return form or (None if self.shown(tensor.axes) else tensor.body)

    def symbol(self, tensor: t.Tensor) -> MathSymbol:
        """Returns something to put subscripts on."""
        if tensor in self.names.of:
            return self.symbols[self.names.of[tensor]]
        tex, level = self._tensor(tensor)
        return MathSymbol(tex if level == ATOM and not tex.endswith("}") else bracketed(tex))

    def whole(self, tensor: t.Tensor) -> str:
        return self._tensor(tensor)[0]

    def _tensor(self, tensor: t.Tensor) -> Text:
        return (self.symbol(tensor).tex, ATOM) if tensor in self.names.of else self.written_out(tensor)

    def written_out(self, tensor: t.Tensor) -> Text:
        match tensor:
            case t.Constant():
                return _CONSTANTS[tensor.name], ATOM
            case t.Named():
                return self._tensor(tensor.value)
            case t.Application():
                return self._application(tensor)
            case VectorOperation():
                return self._vector_operation(tensor)
            case t.FieldDerivative() if self.is_local:
                with self.binding(axes := fresh_axes(tensor.domains), tensor.field[axes]):
                    return self._slope(tensor, axes, is_whole=True)
            case t.Call() if tensor.function.pulled and tensor.function.parameter in self.style.lagrangians:
                return self._partial_derivative(tensor)
            case t.Call():
                arguments = ", ".join(self._tensor(arg)[0] for arg in tensor.args)
                return self._callee(tensor.function) + bracketed(arguments), ATOM
            case t.Root():
                equation = bracketed(self._tensor(tensor.residual)[0])
                return rf"\operatorname{{root}}_{{{self.symbol(tensor.unknown).tex}}}{equation}", ATOM
            case t.Array():
                form = self.form_of(tensor)
                with self.binding([x for x in tensor.axes if x not in self.shown(tensor.axes)], tensor.body):
                    return self.text(form) if form else self._family(self.shown(tensor.axes), tensor.body)
        axes = fresh_axes(tensor.domains)
        return self._family(axes, tensor[axes])

    def _family(self, axes: Sequence[Index], body: t.Scalar) -> Text:
        """Returns an array that has no name: a slice with dots for its axes, or else its element in square brackets."""
        if isinstance(body, t.Element) and body.tensor in self.names.of:
            args = [x for x in body.args if not isinstance(x, Index) or self.shown([x])]
            others = [arg for arg in args if arg not in axes]
            is_slice = [arg for arg in body.args if arg in axes] == list(axes)
            if is_slice and all(arg.free_indices.isdisjoint(axes) for arg in others):
                slots = ",".join(self.index(arg) if arg in others else r"\bullet" for arg in args)
                return self.subscripted(self.symbol(body.tensor), slots), ATOM
        with self.binding(axes, body):
            return f"{bracketed(self.scalar(body), '[]')}_{{{self.subscripts(axes)}}}", ATOM

    def _application(self, term: t.Application) -> Text:
        row, values = term.operation, term.args[0]
        if not row.is_reduction:
            return _filled(term, [self._tensor(arg) for arg in term.args])
        sign = _template(term) or rf"\operatorname{{{_escaped(row.name)}}}"
        if not isinstance(values, t.Array) or values in self.names.of or self.form_of(values):
            return sign + bracketed(self._tensor(values)[0]), ATOM
        with self.binding(values.axes, values.body):
            sign += f"_{{{self.subscripts(values.axes)}}}"
            if row.latex:
                return f"{sign} {self.scalar(values.body, OPEN)}", OPEN
            return sign + bracketed(self.scalar(values.body)), ATOM

    def _vector_operation(self, term: VectorOperation) -> Text:
        if term.name == "cross":
            return r" \times ".join(
                at_level(
                    self._tensor(arg),
                    OPEN if isinstance(arg, VectorOperation) and arg.name == "nabla" else SCRIPTED,
                )
                for arg in term.args
            ), HADAMARD
        (field,) = term.args
        is_derivative = isinstance(field, VectorOperation) and field.name == term.name != "nabla"
        return (
            f"{_OPERATORS[term.name]} {at_level(self._tensor(field), OPEN if is_derivative else SCRIPTED)}",
            OPEN,
        )

    def _partial_derivative(self, call: t.Call) -> Text:
        """Returns the derivative of an unknown Lagrangian by its arguments, as in ∂L/∂q."""
        pulled = call.function.pulled
        below = []
        for place in sorted(set(pulled)):
            variable, times = (
                self._tensor(field_of(call.args[place]) or call.args[place]),
                pulled.count(place),
            )
            below.append(rf"\partial {at_level(variable, SCRIPTED if times == 1 else ATOM)}{_order(times)}")
        above = rf"\partial{_order(len(pulled))} {self._callee(call.function.parameter)}"
        return r"\frac{" + above + "}{" + r"\,".join(below) + "}", SCRIPTED

    def _callee(self, function: t.Unknown) -> str:
        """Returns a function parameter's symbol: ∇R for a gradient, f' for a derivative, or a Jacobian's adjoint."""
        if not function.pulled:
            return self.symbols[self.names.of[function]].tex
        before = t.Unknown(function.name, function.declared, function.pulled[:-1])
        inner, declared = self._callee(before), function.declared
        if declared.parameters == (t.REAL,) and declared.result is t.REAL:
            return inner + "'"
        position = f"_{{{function.pulled[-1] + 1}}}" * (len(before.type.parameters) > 1)
        if before.type.result is t.REAL:
            operator = r"\partial" if function.type.result is t.REAL else r"\nabla"
            return f"{operator}{position} {inner}"
        return bracketed(rf"\mathrm{{D}}{position}{inner}") + r"^{\dagger}"

    def scalar(self, term: t.Scalar, level: int = SUM) -> str:
        return at_level(self.text(term), level)

    def text(self, term: t.Scalar) -> Text:
        match term:
            case MatrixForm():
                return self._matrix(term)
            case t.Add():
                return joined(map(self.scalar, term.terms)), SUM
            case t.Element():
                return self._element(term)
            case t.Position():
                value = term.value
                is_atom = value.terms == ((value, 1),) and " " not in self.index(value)
                return self.index(value), ATOM if is_atom or isinstance(value, Lookup) else SUM
            case t.Conj(value=t.Element(tensor=tensor, args=args)) if tensor in self.names.of:
                return self.element(self.symbol(tensor), args, tensor.domains, "*"), SCRIPTED
            case t.Conj():
                return self.scalar(term.value, ATOM) + "^{*}", SCRIPTED
            case t.Apply():
                return self._function(term)
            case t.Sum():
                return self._sum(term)
            case t.Guard(conditions=(condition,)) if term.body is t.ONE:
                return self.indicator(condition), ATOM
            case t.Power() if term.exponent >= 0:
                return self._power(term.base, term.exponent)
        return self._product(term)

    def _matrix(self, form: MatrixForm) -> Text:
        match form:
            case Whole():
                return self._tensor(form.tensor)
            case Marked():
                mark = "*" if not form.transposed else r"\dagger" if form.conjugated else r"\top"
                if isinstance(form.value, Whole) and is_inverse(form.value.tensor) and mark != "*":
                    return f"{at_level(self._tensor(*form.value.tensor.args), ATOM)}^{{-{mark}}}", SCRIPTED
                return f"{self.scalar(form.value, ATOM)}^{{{mark}}}", SCRIPTED
            case Chain():
                return self._chain(form)
            case UnitMatrix():
                return r"\mathbb{I}" if "I" in self.symbols.taken else "I", ATOM
            case Ones():
                return r"\mathbf{1}", ATOM
            case Diag() | MatrixTrace():
                name = "diag" if isinstance(form, Diag) else "tr"
                return rf"\operatorname{{{name}}}{bracketed(self.scalar(form.value))}", ATOM
        assert isinstance(form, Norm)
        return rf"\left\|{self.scalar(form.value)}\right\|" + r"_{\mathrm{F}}" * (
            rank_of(form.value) == 2
        ), ATOM

    def _chain(self, form: Chain) -> Text:
        """Returns a matrix product, with a repeated matrix as a power, and a dot between two vector fields."""
        match form.factors:
            case (Marked(value=row, conjugated=conjugated), column) if not form.rank and is_field(form):
                sides = (marked(row, conjugated=conjugated), column)
                return r" \cdot ".join(self.scalar(side, OPEN) for side in sides), HADAMARD
        runs = [(factor, len(list(run))) for factor, run in groupby(form.factors)]
        texts = [self.scalar(x, SCRIPTED) if n == 1 else f"{self.scalar(x, ATOM)}^{{{n}}}" for x, n in runs]
        return juxtaposed(texts), PRODUCT if len(texts) > 1 else SCRIPTED

    def _element(self, element: t.Element) -> Text:
        tensor, args = element.tensor, element.args
        if isinstance(tensor, t.FieldDerivative):
            return self._slope(tensor, args)
        if not args or (self.is_local and all(domain.kind == "continuous" for domain in tensor.domains)):
            return self._tensor(tensor)
        return self.element(self.symbol(tensor), args, tensor.domains), ATOM

    def _slope(self, slope: t.FieldDerivative, args: Sequence[IndexExpr], is_whole: bool = False) -> Text:
        """Returns a derivative with dots or primes if the formula has one line, and otherwise with ∂.

        Where the point is not a variable of its own, axes go by number. With `is_whole` there are no subscripts.
        """
        field, total = slope.field, sum(slope.orders)
        varied = [(arg, order) for arg, order in zip(args, slope.orders) if order]
        is_ordinary = sum(domain.kind == "continuous" for domain in field.domains) == 1
        has_variables = all(
            isinstance(x, Index) and sum(x in part.free_indices for part in (field, *args)) == 1
            for x, _ in varied
        )
        own, domains = ((), ()) if is_whole else (args, field.domains)
        is_plain = self.style.has_one_line and field in self.names.of
        if (
            is_ordinary
            and is_plain
            and has_variables
            and self.style.has_low_orders
            and self.index(varied[0][0]) == "t"
        ):
            return self.element(dotted(self.symbol(field), total), own, domains), ATOM
        if is_ordinary and (is_plain or not has_variables):
            mark = r"\prime" * total if total < 4 else f"({total})"
            return self.element(self.symbol(field), own, domains, mark), SCRIPTED
        if not has_variables:
            axes = [order for order, d in zip(slope.orders, field.domains) if d.kind == "continuous"]
            partials = "".join(
                rf"\partial_{{{n}}}{_order(order)}" for n, order in enumerate(axes, 1) if order
            )
            return self.element(MathSymbol(bracketed(partials + self.symbol(field).tex)), own, domains), ATOM
        inner = self._tensor(field)[0] if is_whole else self.inside(field, args)
        is_bare = field in self.names.of or isinstance(field_of(field), t.Call)
        inner = inner if is_bare else bracketed(inner)
        if not self.style.has_one_line or not is_ordinary:
            return "".join(
                rf"\partial_{{{self.index(arg)}}}{_order(order)} " for arg, order in varied
            ) + inner, OPEN
        return (
            rf"\frac{{\mathrm{{d}}{_order(total)}}}{{\mathrm{{d}}{self.index(varied[0][0])}{_order(total)}}}{inner}",
            OPEN,
        )

    def inside(self, tensor: t.Tensor, args: Sequence[IndexExpr]) -> str:
        """Returns an element of an array that has no name, as its body."""
        points = [arg for arg in args if isinstance(arg, Index)]
        if not isinstance(tensor, t.Array) or tensor in self.names.of or len(points) < len(args):
            return self.scalar(tensor[args])
        outer = self.letters
        self.letters = outer | {axis: self.letters[arg] for axis, arg in zip(tensor.axes, points)}
        tex = self.scalar(
            self.recogniser.scalar(tensor.body)
            if self.recogniser and not self.shown(tensor.axes)
            else tensor.body
        )
        self.letters = outer
        return tex

    def _function(self, term: t.Apply) -> Text:
        """Returns an elementwise function, marked with ⊙ where one of a whole vector or matrix could be meant."""
        row, rank = term.operation, rank_of(term)
        if row.indicator:
            left, right, is_turned = comparison_sides(term)
            template = _template(term)
            template = (
                re.sub(r"[<>]|\\[lg]e\b", lambda sign: _MIRRORED[sign[0]], template)
                if is_turned
                else template
            )
            return template.format(self.scalar(left), self.scalar(right)), ATOM
        if row.symbol:
            base, exponent = term.args[0], self.scalar(term.args[1], SCRIPTED if rank else SUM)
            if width(exponent) > _WIDEST_EXPONENT or r"\sum" in exponent:
                return rf"\operatorname{{pow}}{bracketed(f'{self.scalar(base)}, {exponent}')}", ATOM
            return self.scalar(base, ATOM) + "^{" + r"\odot " * bool(rank) + exponent + "}", SCRIPTED
        texts = [self.text(arg) for arg in term.args]
        listed = ", ".join(tex for tex, _ in texts)
        if term.name == "abs2" and rank:
            return bracketed(listed, "||") + r"^{\odot 2}", SCRIPTED
        if (term.name == "abs" and rank) or (rank == 2 and not row.expansion):
            mark = r"_{\odot}" * (rank == 2)
            return rf"\operatorname{{{_escaped(term.name)}}}{mark}{bracketed(listed)}", ATOM
        return _filled(term, texts)

    def _power(self, base: t.Scalar, exponent: Fraction) -> Text:
        if isinstance(base, t.Apply) and base.name == "abs2" and not rank_of(base):
            base, exponent = apply("abs", *base.args), 2 * exponent
        text = self.text(base)
        if exponent == 1:
            return text
        if rank_of(base):
            return rf"{at_level(text, ATOM)}^{{\odot {exponent}}}", SCRIPTED
        if exponent == t.HALF and width(text[0]) < WIDEST_FRACTION - 2:
            return rf"\sqrt{{{text[0]}}}", SCRIPTED
        return f"{at_level(text, ATOM)}^{{{as_decimal(exponent) or exponent}}}", SCRIPTED

    def _sum(self, term: t.Sum) -> Text:
        conditions, body = (
            (term.body.conditions, term.body.body) if isinstance(term.body, t.Guard) else ((), term.body)
        )
        points = [index for index in term.indices if index.domain.kind == "continuous"]
        written = [index for index in term.indices if index not in points]
        if self.einstein:
            written = [index for index in written if _occurrences(index, term.body) != 2]
        if not written or points or (body is t.ONE and conditions[:1] and conditions[0].relation == "=="):
            conditions, body = (), term.body
        with self.binding(term.indices, term.body):
            signs = self.summation_signs(written, conditions, body) if written else []
            count = len(points)
            signs += [rf"\{'i' * count}nt"] if 0 < count < 4 else [r"\int"] * count
            measure = "".join(rf"\,\mathrm{{d}}{_dimensions(point)}{self.index(point)}" for point in points)
            return " ".join([*signs, self.scalar(body, OPEN) + measure]), OPEN

    def _product(self, term: t.Scalar) -> Text:
        coefficient, above, below = as_quotient(multiply(factors_of(term)))
        if not coefficient:
            return "0", ATOM
        scalars = sorted((factor for factor in above if not rank_of(factor)), key=_place)
        wholes, divisors = ([factor for factor in side if rank_of(factor)] for side in (above, below))
        plain_below = [factor for factor in below if not rank_of(factor)]
        sums = [factor for factor in scalars if isinstance(factor, t.Sum)]
        # Sums that stand side by side get different letters.
        with self.binding([index for each in sums for index in each.indices], multiply(sums)):
            tops = self._factors(scalars, bool(wholes or divisors))
            # Without summation signs, a sum below the line needs other letters too.
            hidden = self._factors(plain_below, False) if self.einstein else []
        tops += [self._hadamard(wholes, divisors)] if wholes or divisors else []
        bottoms = hidden or self._factors(plain_below, False)
        # A matrix product stays out of a fraction that has other factors above the line.
        in_front = bool(scalars and bottoms) and any(isinstance(x, Chain) for x in wholes)
        plain = len(scalars) if in_front else sum(_place(x) < 2 for x in scalars)
        tex, level = fraction(abs(coefficient), tops, bottoms, plain, in_front)
        return (f"-{at_level((tex, level), HADAMARD)}", SUM) if coefficient < 0 else (tex, level)

    def _factors(self, scalars: Sequence[t.Scalar], is_followed: bool) -> list[Text]:
        """Returns the factors of a product. Before another an inner product gets brackets, as in (x†y) x."""
        return [
            (bracketed(self.scalar(x)), ATOM)
            if isinstance(x, Chain) and (is_followed or n < len(scalars))
            else self.text(x)
            for n, x in enumerate(scalars, 1)
        ]

    def _hadamard(self, wholes: Sequence[t.Scalar], divisors: Sequence[t.Scalar]) -> Text:
        if not wholes:
            powers = [
                (x.base, -x.exponent) if isinstance(x, t.Power) else (x, Fraction(-1)) for x in divisors
            ]
            return r" \odot ".join(self._power(*power)[0] for power in powers), HADAMARD
        if len(wholes) == 1 and not divisors:
            return self.text(wholes[0])
        tex = r" \odot ".join(self.scalar(factor, SCRIPTED) for factor in wholes)
        return tex + "".join(rf" \oslash {self.scalar(factor, SCRIPTED)}" for factor in divisors), HADAMARD


def _template(term: t.Apply | t.Application) -> str:
    latex = term.operation.latex
    return latex if isinstance(latex, str) else latex(term)


def _escaped(name: str) -> str:
    return name.replace("_", r"\_")


def _filled(term: t.Apply | t.Application, arguments: Sequence[Text]) -> Text:
    """Returns a row's notation around its arguments. One that starts with its argument puts a script on that."""
    template, texts = _template(term), [tex for tex, _ in arguments]
    if not template:
        return rf"\operatorname{{{_escaped(term.operation.name)}}}{bracketed(', '.join(texts))}", ATOM
    if template.startswith("{0}"):
        texts[0] = at_level(arguments[0], ATOM)
    is_open = template.startswith(r"\log") and not template.startswith(r"\log\left(")
    return template.format(*texts), OPEN if is_open else SCRIPTED if template.endswith("}") else ATOM


def _order(order: int) -> str:
    return f"^{{{order}}}" * (order > 1)


def _dimensions(point: Index) -> str:
    return "".join(f"^{{{axis.fixed_size}}}" for axis in point.domain.components)


def _place(factor: t.Scalar) -> int:
    """Returns a factor's place: constants such as π, then plain symbols, and sums last, where they need no brackets."""
    base = factor.base if isinstance(factor, t.Power) else factor
    if isinstance(base, t.Const) or (isinstance(base, t.Element) and isinstance(base.tensor, t.Constant)):
        return 0
    if isinstance(base, t.Element) and not base.args and isinstance(base.tensor, t.Variable | t.Named):
        return 1
    return 3 if isinstance(factor, t.Sum | Chain) else 2


def _occurrences(index: Index, term: t.Scalar) -> int | None:
    """Returns how often an index is a subscript in each product.

    None unless the term is linear in all those factors.
    """
    if index not in term.free_indices:
        return 0
    if isinstance(term, t.Element):
        slots = [(arg, d) for arg, d in zip(term.args, term.tensor.domains) if index in arg.free_indices]
        is_plain = set(slots) == {(index, index.domain)} and index not in term.tensor.free_indices
        return len(slots) if is_plain else None
    if isinstance(term, t.Guard) and any(index in condition.free_indices for condition in term.conditions):
        return None
    if not isinstance(term, t.Add | t.Mul | t.Conj | t.Sum | t.Guard):
        return None
    counts = [_occurrences(index, part) for part in term.children if isinstance(part, t.Scalar)]
    if isinstance(term, t.Add):
        return 1 if set(counts) == {1} else None
    return None if None in counts else sum(count or 0 for count in counts)
