"""Text and LaTeX in the notation of the literature: tr(S^{a} W^{bc}), G^{b}(D^{a}), ⟨μ|[T^{a}, H]|0⟩."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from combdiff.ir import terms as t
from combdiff.ir.polynomial import Factor, Monomial, Polynomial
from combdiff.printing.latex.symbols import run_together
from combdiff.printing.latex.symbols import symbol as latex_symbol
from combdiff.response import structure as s
from combdiff.response.symbols import Kind, Perturbations, Symbol


def symbol_key(symbol: Symbol) -> tuple[object, ...]:
    names = [perturbation.name for perturbation in symbol.perturbations]
    return symbol.name, len(names), names, symbol.dots, symbol.quantity.mark


def in_reading_order(groups: list[s.LikeTerms], kind: Kind) -> list[s.LikeTerms]:
    """Terms of one form stand together, with the highest derivative of the first factor first."""

    def key(group: s.LikeTerms) -> tuple[object, ...]:
        symbols = s.leaves(s.read(group.product, kind))
        orders = [(-len(x.perturbations), str(x.perturbations)) for x in symbols]
        return len(symbols), [(x.name, x.dots) for x in symbols], orders

    return sorted(groups, key=key)


class Text:
    """Each template has the parts of one construct."""

    trace = "tr({})"
    applied = "{}({})"
    bracketed = "({})"
    integral = "∫({})"
    dot = "{}·{}"
    commutator = "[{}, {}]"
    exponential = "exp(-ad {})({})"
    bra_ket = "⟨{}|{}|0⟩"
    time = "i∂t({})"
    half_overlaps = "⟨{}|", "|{}⟩"
    excitations = "{}·τ"
    open_excitation = "τ_ν"
    open_determinant = "μ"

    def name(self, name: str, kind: Kind = "scalar") -> str:
        return name

    def number(self, value: Fraction) -> str:
        is_decimal = value.denominator > 8 and Fraction(repr(float(value))) == value
        return repr(float(value)) if is_decimal else str(value)

    def marked(self, text: str, mark: str) -> str:
        return text + (f"_{{{mark}}}" if mark.strip("′") else mark)

    def dotted(self, symbol: Symbol) -> str:
        text = self.symbol(symbol.with_dots(0))
        for _ in range(symbol.dots):
            text = self.time.format(text)
        return text

    def sum(self, polynomial: Polynomial, kind: Kind) -> str:
        groups = in_reading_order(s.like_terms(polynomial), kind)
        return self._signed([self._term(group, kind) for group in groups])

    def _signed(self, terms: Sequence[tuple[Fraction, list[str]]]) -> str:
        text = ""
        for coefficient, parts in terms:
            scale = [self.number(abs(coefficient))] if abs(coefficient) != 1 or not parts else []
            sign = (" - " if coefficient < 0 else " + ") if text else "-" * (coefficient < 0)
            text += sign + " ".join(scale + parts)
        return text or "0"

    def _term(self, group: s.LikeTerms, kind: Kind) -> tuple[Fraction, list[str]]:
        parts = self._with_powers([self.tree(tree) for tree in s.read(group.product, kind)])
        first, *others = group.coefficient
        if not others:
            return first.coefficient, self._numbers(first) + parts
        sign = Fraction(1 if first.coefficient > 0 else -1)
        inside = self._signed([(sign * m.coefficient, self._numbers(m)) for m in group.coefficient])
        return sign, [self.bracketed.format(inside), *parts]

    def _numbers(self, monomial: Monomial) -> list[str]:
        return [self._power(self._scalar_name(factor), factor.power) for factor in monomial.factors]

    def _scalar_name(self, factor: Factor) -> str:
        return self.name("i" if factor.tensor is t.IMAGINARY else getattr(factor.tensor, "name", "?"))

    def _power(self, base: str, exponent: int | Fraction) -> str:
        if exponent == 1:
            return base
        return f"{self.bracketed.format(base) if '^' in base else base}^{{{exponent}}}"

    def _with_powers(self, parts: list[str]) -> list[str]:
        return [self._power(part, parts.count(part)) for part in dict.fromkeys(parts)]

    def _labels(self, perturbations: Perturbations) -> str:
        names = [self.name(perturbation.name) for perturbation in perturbations]
        return run_together(names) if all(len(p.name) == 1 for p in perturbations) else ",".join(names)

    def symbol(self, symbol: Symbol) -> str:
        if symbol.dots:
            return self.dotted(symbol)
        return self._decorated(self.name(symbol.name, symbol.kind), symbol)

    def _decorated(self, name: str, symbol: Symbol) -> str:
        labels = f"^{{{self._labels(symbol.perturbations)}}}" if symbol.perturbations else ""
        return self.marked(name + labels, symbol.quantity.mark)

    def tree(self, tree: s.Tree) -> str:
        match tree:
            case s.Chain():
                return " ".join(map(self.tree, tree.matrices))
            case s.Trace():
                return self.trace.format(self.tree(tree.chain))
            case s.Contracted() if tree.operator.kind == "overlap distribution":
                return self.trace.format(f"{self.symbol(tree.operator)} {self.tree(tree.chain)}")
            case s.Contracted():
                return self.applied.format(self.symbol(tree.operator), self.tree(tree.chain))
            case s.Overlap():
                return self._overlap(tree.bra, tree.ket)
            case s.Integral():
                return self._integral(tree)
            case s.Dot():
                return self.dot.format(self.tree(tree.left), self.tree(tree.right))
            case s.Cluster() if tree.amplitudes is not None:
                return self.excitations.format(self.tree(tree.amplitudes))
            case s.Cluster():
                return self.open_excitation
            case s.Transformed():
                text = self.symbol(tree.operator)
                for cluster in reversed(tree.commutators):
                    text = self.commutator.format(self.tree(cluster), text)
                return self.exponential.format(self.symbol(tree.exponent), text) if tree.exponent else text
            case s.Bracket():
                bra = self.open_determinant if tree.excited else "0"
                bra = bra if tree.multipliers is None else self.tree(tree.multipliers)
                return self.bra_ket.format(bra, self.tree(tree.operator))
        return self.symbol(tree)

    def _overlap(self, bra: Symbol, ket: Symbol) -> str:
        if not bra.dots and not ket.dots:
            sides = (self._labels(side.perturbations) or "0" for side in (bra, ket))
            return f"{self.name('S', 'matrix')}^{{{'|'.join(sides)}}}"
        halves = []
        for template, side in zip(self.half_overlaps, (bra, ket)):
            half = template.format(self.symbol(side.with_dots(0)))
            for _ in range(side.dots):
                half = self.time.format(half)
            halves.append(half)
        return " ".join(halves)

    def _integral(self, tree: s.Integral) -> str:
        name = self.name(tree.functional) + (f"^{{({tree.order})}}" if tree.order else "")
        parts = [self.tree(tree.weight), self.applied.format(name, self.symbol(tree.argument))]
        parts += self._with_powers([self.tree(density) for density in tree.densities])
        parts += [self.symbol(tree.distribution)] if tree.distribution else []
        return self.integral.format(" ".join(parts))


class Latex(Text):
    trace = r"\operatorname{{tr}}\left({}\right)"
    applied = r"{}\left({}\right)"
    bracketed = r"\left({}\right)"
    integral = r"\int {} \,\mathrm{{d}}\mathbf{{r}}"
    dot = r"{} \cdot {}"
    commutator = r"\left[{}, {}\right]"
    exponential = r"e^{{-\operatorname{{ad}}_{{{}}}}}\left({}\right)"
    bra_ket = r"\left\langle {} \middle| {} \middle| 0 \right\rangle"
    time = r"\left(\mathrm{{i}}\partial_t {}\right)"
    half_overlaps = r"\langle {} |", r"| {} \rangle"
    excitations = r"{} \cdot \hat{{\tau}}"
    open_excitation = r"\hat{\tau}_\nu"
    open_determinant = r"\mu"

    def name(self, name: str, kind: Kind = "scalar") -> str:
        tex = latex_symbol(name).tex
        if kind in ("many-body operator", "cluster operator"):
            return rf"\hat{{{tex}}}"
        if kind in ("matrix", "vector", "two-electron integral", "overlap distribution"):
            return rf"\mathbf{{{tex}}}" if len(tex) == 1 else rf"\boldsymbol{{{tex}}}"
        return tex

    def number(self, value: Fraction) -> str:
        text = super().number(value)
        if "/" in text:
            return rf"\tfrac{{{value.numerator}}}{{{value.denominator}}}"
        digits, _, exponent = text.partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits

    def marked(self, text: str, mark: str) -> str:
        primes = mark.replace("′", "'")
        if not mark:
            return text
        return f"{{{text}}}_{{{primes}}}" if mark.strip("′") else f"{{{text}}}{primes}"

    def dotted(self, symbol: Symbol) -> str:
        if symbol.dots > 1:
            return super().dotted(symbol)
        return self._decorated(rf"\dot{{{self.name(symbol.name, symbol.kind)}}}", symbol)


TEXT, LATEX = Text(), Latex()
