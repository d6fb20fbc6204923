"""Users' names, numbers and expressions as C. Nothing that a user wrote reaches the code except through here."""

import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from symabs.errors import ModelError
from symabs.model.symbols import RELATIONS, SMOOTH

# The keywords of C and C++, and the macros of their libraries and compilers that are not all capitals.
_RESERVED = frozenset(
    """
    alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t char16_t char32_t class
    co_await co_return co_yield compl complex concept const const_cast consteval constexpr constinit continue decltype
    default delete do double dynamic_cast else enum errno explicit export extern false far float for friend goto i386
    if imaginary inline int linux long math_errhandling mutable namespace near new noexcept noreturn not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict return short signed
    sizeof static static_assert static_cast stderr stdin stdout struct sun switch template this thread_local throw
    true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void volatile wchar_t
    while xor xor_eq I L_tmpnam L_ctermid L_cuserid P_tmpdir
    """.split()  # noqa: SIM905
)
_LONGEST_NAME, _LONGEST_TEXT = 40, 400
_SUM, _PRODUCT, _ATOM = 1, 2, 3
_FUNCTIONS = {sp.Abs: "fabs", sp.atan2: "atan2"} | {function: function.__name__ for function in SMOOTH}


def identifier(name: Any) -> str:
    """Letters, digits and single underscores, from a letter on. Greek letters are spelt out."""
    parts = []
    for character in unicodedata.normalize("NFKD", str(name)):
        words = unicodedata.name(character, "").split()
        if words[:1] == ["GREEK"] and words[-1].isalpha():
            parts.append(words[-1].lower())
        elif not unicodedata.combining(character):
            parts.append(character)
    text = re.sub(r"[^A-Za-z0-9]+", "_", "".join(parts))[:_LONGEST_NAME].strip("_")
    return text if text[:1].isalpha() else f"v{text}"


def identifiers(names: Iterable[Any]) -> list[str]:
    """A distinct identifier for each name, none of them a keyword or a macro."""
    taken: dict[str, None] = {}
    for name in names:
        base = text = identifier(name)
        count = 1
        while (text := text + "_" * _risky(text)) in taken:
            count += 1
            text = f"{base}_{count}"
        taken[text] = None
    return list(taken)


def _risky(text: str) -> bool:
    return text in _RESERVED or (len(text) > 2 and text.isupper()) or text.startswith("M_")


def comment(text: Any) -> str:
    """Plain ASCII on one line, which can neither end a comment nor start one."""
    spelt = re.sub("([A-Za-z])\u0302", r"hat(\1)", str(text)).replace("±", "+-")
    plain = "".join(c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in spelt)
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", plain)


def string(text: Any) -> str:
    """A string literal of the text in UTF-8."""
    content = str(text)[:_LONGEST_TEXT].encode("utf-8", "replace")
    return '"' + "".join(chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in content) + '"'


def literal(value: Any) -> str:
    """The shortest text that gives this double exactly."""
    text = repr(float(value))
    return {"inf": "HUGE_VAL", "-inf": "-HUGE_VAL", "nan": "NAN"}.get(text, text)


def listed(items: Sequence[str]) -> str:
    """An initialiser. C has no empty one."""
    if len(text := ", ".join(items[:60]) or "0") < 60:
        return f"{{{text}}}"
    each = max(1, 116 // (max(map(len, items)) + 2))
    return "{\n" + "".join(f"    {', '.join(items[i : i + each])},\n" for i in range(0, len(items), each)) + "}"


def statements(targets: Sequence[str], expressions: Iterable[Any], names: Mapping[sp.Symbol, str]) -> list[str]:
    """Lines that assign each expression to its target. A longer part that occurs twice is computed once."""
    printer = _Printer(expressions := [sp.S(expression) for expression in expressions], names)
    for target, expression in zip(targets, expressions, strict=True):
        printer.lines.append(f"{target} = {printer.text(expression, 0)};")
    options: dict[str, Any] = {"subsequent_indent": "    ", "break_long_words": False, "break_on_hyphens": False}
    return [part for line in printer.lines for part in textwrap.wrap(line, 112, **options)]


class _Printer:
    def __init__(self, expressions: list[Any], names: Mapping[sp.Symbol, str]) -> None:
        self.lines: list[str] = []
        self._known: dict[Any, str] = dict(names)
        self._uses: Counter[Any] = Counter()
        pending = list(expressions)
        while pending:
            self._uses[node := pending.pop()] += 1
            if self._uses[node] == 1:
                pending += node.args

    def text(self, node: Any, binding: int) -> str:
        """In parentheses if it binds less tightly than `binding`."""
        if node in self._known:
            return self._known[node]
        text, own = self._print(node)
        if self._uses[node] > 1 and len(text) > 40 and isinstance(node, sp.Expr):
            self._known[node] = name = f"part{len(self.lines)}"
            self.lines.append(f"const double {name} = {text};")
            return name
        return f"({text})" if own < binding else text

    def _print(self, node: Any) -> tuple[str, int]:
        if isinstance(node, sp.logic.boolalg.BooleanAtom):
            return str(int(bool(node))), _ATOM
        if isinstance(node, sp.Expr) and node.is_number:
            return literal(node), _SUM if node < 0 else _ATOM
        if isinstance(node, sp.Add):
            first, *others = (self.text(term, _SUM) for term in sorted(node.args, key=_is_negated))
            return first + "".join(f" - {t[1:]}" if t.startswith("-") else f" + {t}" for t in others), _SUM
        if isinstance(node, sp.Mul) or _is_divisor(node):
            return self._product(node)
        if isinstance(node, sp.Piecewise):
            cases = "".join(f"{self.text(when, _ATOM)} ? {self.text(value, _SUM)} : " for value, when in node.args[:-1])
            return cases + self.text(node.args[-1].expr, _SUM), 0
        if isinstance(node, (*RELATIONS, sp.And, sp.Or)):
            logic = isinstance(node, sp.And | sp.Or)
            operator = ("&&" if isinstance(node, sp.And) else "||") if logic else node.rel_op
            return f" {operator} ".join(self.text(side, _SUM) for side in node.args), 0
        if isinstance(node, sp.Not):
            return f"!{self.text(node.args[0], _ATOM)}", 0
        if isinstance(node, sp.sign | sp.Heaviside):
            value = self.text(node.args[0], _SUM)
            below, at = ("-1.0", "0.0") if isinstance(node, sp.sign) else ("0.0", literal(node.args[1]))
            return f"{value} > 0 ? 1.0 : {value} < 0 ? {below} : {at}", 0
        if isinstance(node, sp.re):
            return self.text(node.args[0], _ATOM), _ATOM
        return self._call(node), _ATOM

    def _product(self, node: Any) -> tuple[str, int]:
        factors, sign = list(sp.Mul.make_args(node)), ""
        if _is_negated(node):
            factors, sign = [factor for factor in (-factors[0], *factors[1:]) if factor != 1], "-"
        above = " * ".join(self.text(factor, _ATOM) for factor in factors if not _is_divisor(factor)) or "1.0"
        below = "".join(f" / {self.text(factor.base**-factor.exp, _ATOM)}" for factor in factors if _is_divisor(factor))
        return sign + above + below, _SUM if sign else _PRODUCT

    def _call(self, node: Any) -> str:
        if isinstance(node, sp.Pow) and node.exp == sp.S.Half:
            return f"sqrt({self.text(node.base, 0)})"
        *others, text = [self.text(argument, 0) for argument in node.args] or [""]
        if isinstance(node, sp.Min | sp.Max):
            for other in others:
                text = f"f{node.func.__name__.lower()}({other}, {text})"
            return text
        if not (name := "pow" if isinstance(node, sp.Pow) else _FUNCTIONS.get(node.func)):
            raise ModelError(f"The expression holds {node}, which has no form in C.")
        return f"{name}({', '.join([*others, text])})"


def _is_divisor(node: Any) -> bool:
    return bool(node.is_Pow and node.exp.is_number and node.exp.is_negative)


def _is_negated(node: Any) -> bool:
    first = sp.Mul.make_args(node)[0]
    return bool(first.is_Number and first < 0)
