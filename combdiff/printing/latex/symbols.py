"""Names as mathematical symbols. Whatever a name holds, only ASCII that amsmath and amssymb know comes out."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

# fmt: off
_GREEK = dict(zip("αβγδϵεζηθϑικϰλμνξπϖρϱσςτυϕφχψωΓΔΘΛΞΠΣΥΦΨΩħℏℓ", [
    "alpha", "beta", "gamma", "delta", "epsilon", "varepsilon", "zeta", "eta", "theta", "vartheta", "iota",
    "kappa", "varkappa", "lambda", "mu", "nu", "xi", "pi", "varpi", "rho", "varrho", "sigma", "varsigma",
    "tau", "upsilon", "phi", "varphi", "chi", "psi", "omega", "Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi",
    "Sigma", "Upsilon", "Phi", "Psi", "Omega", "hbar", "hbar", "ell",
], strict=True))
_ACCENTS = {
    "\u0300": "grave", "\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar",
    "\u0305": "bar", "\u0306": "breve", "\u0307": "dot", "\u0308": "ddot", "\u030a": "mathring",
    "\u030c": "check",
}
# fmt: on
_WORDS = {word: word for word in _GREEK.values()} | {"lam": "lambda", "lamda": "lambda", "eps": "epsilon"}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo"))
_DECORATIONS = ("bar", "hat", "tilde", "dot", "ddot", "vec", "prime")
_FONTS = {"DOUBLE-STRUCK": "mathbb", "SCRIPT": "mathcal", "FRAKTUR": "mathfrak", "BOLD": "mathbf"}
_LOWERED = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


class MathSymbol(NamedTuple):
    """The LaTeX of a name, and what is needed to add subscripts to it."""

    tex: str
    has_subscript: bool = False
    stem: str = ""  # what the subscript is on, if that may take more


class Symbols:
    """Different things get different symbols. `ranks` has the names known ahead, with their numbers of axes."""

    def __init__(self, ranks: Mapping[str, int], reserved: Iterable[str]) -> None:
        self.of: dict[str, MathSymbol] = {}
        self.taken = set(reserved)
        self._subscripted = {symbol(name).tex for name, rank in ranks.items() if rank}
        self.of = {name: self[name] for name in ranks}

    def __getitem__(self, name: str) -> MathSymbol:
        if name not in self.of:
            found = self._unlike_an_element(symbol(name))
            if found.tex in self.taken:  # as for W_1 after W1
                spelled = (x if x.isascii() and x.isalnum() else _escaped(x) for x in name)
                found = MathSymbol(rf"\mathtt{{{''.join(spelled)}}}")
            self.of[name] = found
            self.taken.add(found.tex)
        return self.of[name]

    def _unlike_an_element(self, found: MathSymbol) -> MathSymbol:
        """Returns a symbol that no element can be taken for: beside a vector x, the name x1 has a superscript."""
        parts = found.tex[len(found.stem) + 2 : -1].split(",")
        owners = [found.stem, *(f"{found.stem}_{{{','.join(parts[:n])}}}" for n in range(1, len(parts)))]
        if not found.stem or parts[-1].startswith(r"\mathrm") or self._subscripted.isdisjoint(owners):
            return found
        return MathSymbol(scripted(found.stem, f"^{{({','.join(parts)})}}"))


def symbol(name: str) -> MathSymbol:
    """Returns a name's symbol: `rho_bar` is a barred ρ, `W1` and `x_ref` have subscripts, and `line_search` is text."""
    stem, *parts = name.translate(_LOWERED).removesuffix("_").split("_")
    if numbered := re.fullmatch(r"(\D+)([0-9]+)", stem):
        stem, parts = numbered[1], [numbered[2], *parts]
    subscripts = [part for part in parts if part not in _DECORATIONS]
    is_phrase = not _is_letter(stem) and not all(part.isdigit() or _is_letter(part) for part in subscripts)
    if is_phrase or not stem or not all(parts):
        return MathSymbol(_upright(name))
    tex = _word(stem)
    for part in parts:
        if part == "prime":
            tex = scripted(tex, "'")
        elif part in _DECORATIONS:
            tex = rf"\{'overline' if part == 'bar' and not _is_letter(stem) else part}{{{tex}}}"
    return (
        MathSymbol(f"{tex}_{{{','.join(map(_word, subscripts))}}}", True, tex)
        if subscripts
        else MathSymbol(tex)
    )


def dotted(base: MathSymbol, order: int) -> MathSymbol:
    """Returns a symbol with one dot or two, for derivatives by time."""
    stem = base.stem or base.tex
    marked = rf"\{'d' * order}ot{{{stem}}}"
    return MathSymbol(marked + base.tex[len(stem) :], base.has_subscript, base.stem and marked)


def run_together(parts: list[str]) -> str:
    """Joins symbols, with a space only where a command would swallow the next letter."""
    gaps = (
        " " * bool(b[:1].isalpha() and re.search(r"\\[a-zA-Z]+$", a)) for a, b in zip(["", *parts], parts)
    )
    return "".join(gap + part for gap, part in zip(gaps, parts))


def scripted(tex: str, script: str) -> str:
    """Returns a symbol with a script, ready for more.

    TeX drops the braces around a lone accent, so that gets company.
    """
    return "{" + tex + "{}" * tex.endswith("}") + script + "}"


def _is_letter(word: str) -> bool:
    return word in _WORDS or len(_characters(word)) == 1


def _word(word: str) -> str:
    if word in _WORDS:
        return "\\" + _WORDS[word]
    characters = _characters(word)
    if len(characters) == 1 or word.isdigit():
        return run_together(characters)
    if len(characters) == 2 and word[0] in _GREEK:  # as in Δt
        return f"{{{run_together(characters)}}}"
    return _upright(word)


def _upright(text: str) -> str:
    return rf"\mathrm{{{run_together(_characters(text))}}}"


def _characters(text: str) -> list[str]:
    characters: list[str] = []
    for character in unicodedata.normalize("NFD", text):
        if character in _ACCENTS and characters:
            characters[-1] = rf"\{_ACCENTS[character]}{{{characters[-1]}}}"
        else:
            characters.append(_character(character))
    return characters


def _character(character: str) -> str:
    plain = character if character in _GREEK else unicodedata.normalize("NFKC", character)
    plain = _LIKE_LATIN.get(plain, plain)
    if plain in _GREEK:
        return "\\" + _GREEK[plain]
    if not (len(plain) == 1 and plain.isascii() and plain.isalnum()):
        return _escaped(character)
    font = next((font for word, font in _FONTS.items() if word in unicodedata.name(character).split()), None)
    # The blackboard and calligraphic fonts have capitals only.
    return rf"\{font}{{{plain}}}" if font and (plain.isupper() or font == "mathbf") else plain


def _escaped(character: str) -> str:
    return r"\_" if character == "_" else rf"{{\langle\mathrm{{U{ord(character):04X}}}\rangle}}"
