"""A process in the PRISM language, which PRISM and Storm read."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from orbitq.markov.statistics import integrand
from orbitq.model.expressions.terms import (
    COMPARISONS,
    Scalar,
    Term,
    affine,
    ordered,
    substitute,
    variables_of,
)
from orbitq.model.process import Jump, Process

_RESERVED = re.compile(
    r"[A-Z](min|max)?|(end)?(init|invariant|module|observables?|player|rewards|system)|bool|ceil|clock|const|"
    r"csg|ctmc|ctmdp|double|dtmc|false|filter|floor|formula|func|global|int|label|log|ma|max|mdp|min|mod|"
    r"nondeterministic|of|pomdp|popta|pow|prob|probabilistic|pta|rate|round|smg|stochastic|true|deadlock|"
    r"(atLeast|atMost|exactly)OneOf|chain|part_\d+"
)
_RESERVED_START = re.compile("true|false|__")  # Storm stumbles on any name that begins so
_LONGEST_INLINE = 100


class _Text(NamedTuple):
    """An expression, and its type in PRISM: bool, int or double."""

    source: str
    kind: str

    @property
    def number(self) -> str:
        return f"({self.source} ? 1 : 0)" if self.kind == "bool" else self.source

    @property
    def real(self) -> str:
        return self.source if self.kind == "double" else f"(1.0 * {self.number})"


def to_prism(process: Process, tops: Sequence[int], cutoffs: Mapping[int, int]) -> str:
    """The model with each variable running up to `tops`. Jumps that would pass `cutoffs` are left out."""
    names = _names(process)
    rewards = _rewards(process)
    jumps = [jump for jump in process.jumps if jump.updates]
    roots = [root for jump in jumps for root in (jump.rate, *jump.updates.values())]
    writer = _Writer(names, [*roots, *rewards.values()])
    lines = [f"// {_comment(process.model.title)}"] if process.model.title else []
    lines += [
        f"// Parameter: {_comment(f'{name} = {value}')}" for name, value in process.scope.parameters.items()
    ]
    lines += [
        f"// Cut-off: {names[axis]} <= {top}; a jump past it is left out." for axis, top in cutoffs.items()
    ]
    if rewards:
        lines.append(f'// Ask for a measure with, for instance, R{{"{next(iter(rewards))}"}}=? [ S ]')
    lines += ["", "ctmc", "", *writer.formulas, *([""] if writer.formulas else []), "module chain"]
    for name, axis, top in zip(names, process.axes, tops, strict=True):
        lines.append(f"  {name} : [{axis.low}..{max(top, axis.low + 1)}] init {axis.start};")
    lines += ["", *(writer.command(jump, cutoffs) for jump in jumps), "endmodule"]
    for name, term in rewards.items():
        lines += ["", f'rewards "{name}"', f"  true : {writer.text(term).number};", "endrewards"]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> str:
    return text.encode("unicode_escape").decode()[:300]


def _identifier(name: str, taken: Sequence[str]) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", lambda match: f"u{ord(match[0]):x}", name)
    name = name.replace("endmodule", "end_module")  # at which Storm ends the module, even inside a name
    if _RESERVED_START.match(name):
        name = f"v_{name}"
    while name in taken or _RESERVED.fullmatch(name):
        name += "_"
    return name


def _names(process: Process) -> list[str]:
    names: list[str] = []
    for axis in process.axes:
        names.append(_identifier(axis.name, names))
    return names


def _rewards(process: Process) -> dict[str, Scalar]:
    """The measures that are the long-run mean of one formula of the state."""
    statistics = process.measures.statistics
    integrands = {k: integrand(process, statistic) for k, statistic in enumerate(statistics)}
    means = {k for k, statistic in enumerate(statistics) if statistic.kind in ("mean", "rate")}
    linear = affine(process.measures.formulas.values())
    rewards: dict[str, Scalar] = {}
    for name, formula in process.measures.formulas.items():
        if formula in linear and variables_of([formula]) <= means:
            [rewards[_identifier(name, list(rewards))]] = substitute([formula], integrands)
    return rewards


class _Writer:
    def __init__(self, names: Sequence[str], roots: Sequence[Scalar]) -> None:
        self.names = names
        self.formulas: list[str] = []
        self._texts: dict[Term, _Text] = {}
        self._conditions: dict[Term, str] = {}
        terms = ordered(roots)
        uses = Counter(argument for term in terms for argument in term.arguments)
        for term in terms:
            text = self._write(term)
            if len(text.source) > _LONGEST_INLINE * (1 if uses[term] > 1 else 20):
                text = _Text(self._named(text.source), text.kind)
            self._texts[term] = text
            condition = self._nonzero(term)
            self._conditions[term] = (
                self._named(condition) if len(condition) > 20 * _LONGEST_INLINE else condition
            )

    def _named(self, source: str) -> str:
        self.formulas.append(f"formula part_{len(self.formulas) + 1} = {source};")
        return f"part_{len(self.formulas)}"

    def text(self, value: Scalar) -> _Text:
        if isinstance(value, Term):
            return self._texts[value]
        value = max(-1e300, min(1e300, float(value)))
        whole = value.is_integer() and abs(value) < 2**31
        source = str(int(value)) if whole else re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
        return _Text(f"({source})" if value < 0 else source, "int" if whole else "double")

    def condition(self, value: Scalar) -> str:
        return self._conditions[value] if isinstance(value, Term) else "true" if value else "false"

    def command(self, jump: Jump, cutoffs: Mapping[int, int]) -> str:
        values = {axis: self._whole(self.text(value)) for axis, value in jump.updates.items()}
        guards = [self.condition(jump.rate)]
        guards += [f"({value} <= {cutoffs[axis]})" for axis, value in values.items() if axis in cutoffs]
        updates = " & ".join(f"({self.names[axis]}' = {value})" for axis, value in values.items())
        remark = f" // {_comment(jump.name)}" if jump.name else ""
        return f"  [] {' & '.join(guards)} -> {self.text(jump.rate).number} : {updates};{remark}"

    @staticmethod
    def _whole(text: _Text) -> str:
        return f"floor({text.source} + 0.5)" if text.kind == "double" else text.number

    def _nonzero(self, term: Term) -> str:
        """The condition that a term is not 0, in terms of its factors where it has them."""
        text = self._texts[term]
        if text.kind == "bool":
            return text.source
        if term.operation == "*" or (term.operation == "select" and term.arguments[2] == 0):
            parts = [part for part in map(self.condition, term.arguments[:2]) if part != "true"]
            return f"({' & '.join(parts)})" if len(parts) > 1 else parts[0] if parts else "true"
        return f"({text.source} != 0)"

    def _write(self, term: Term) -> _Text:
        operation, texts = term.operation, [self.text(argument) for argument in term.arguments]
        kind = "double" if any(text.kind == "double" for text in texts) else "int"
        a, b = (*(text.number for text in texts), "", "")[:2]
        match operation:
            case "variable":
                return _Text(self.names[term.data], "int")
            case "fault":  # exploring has shown that no reachable state uses it
                return _Text("0", "int")
            case "select":
                return self._select(term, texts[1], texts[2])
            case "lookup":
                return self._lookup(term.data, a)
            case _ if operation in COMPARISONS:
                return _Text(f"({a} {operation.replace('==', '=')} {b})", "bool")
            case "+" | "-" | "*":
                return _Text(f"({a} {operation} {b})", kind)
            case "min" | "max":
                return _Text(f"{operation}({a}, {b})", kind)
            case "abs":
                return _Text(f"max({a}, -{a})", kind)
            case "floor" | "ceil":
                return _Text(f"{operation}({a})", "int")
            case "//":
                return _Text(f"floor({texts[0].real} / {b})", "int")
            case "%":
                return _Text(f"({a} - {b} * floor({texts[0].real} / {b}))", kind)
        a = texts[0].real
        real = {
            "/": f"({a} / {b})",
            "**": f"pow({a}, {b})",
            "sqrt": f"pow({a}, 0.5)",
            "exp": f"pow({math.e!r}, {a})",
            "log": f"log({a}, {math.e!r})",
        }
        return _Text(real[operation], "double")

    def _select(self, term: Term, then: _Text, otherwise: _Text) -> _Text:
        condition = self.condition(term.arguments[0])
        if then.kind == "bool" and term.arguments[2] == 0:
            return _Text(f"({condition} & {then.source})", "bool")
        if then.kind == otherwise.kind == "bool":
            return _Text(f"({condition} ? {then.source} : {otherwise.source})", "bool")
        kind = "double" if "double" in (then.kind, otherwise.kind) else "int"
        return _Text(f"({condition} ? {then.number} : {otherwise.number})", kind)

    def _lookup(self, table: Sequence[float], index: str) -> _Text:
        def search(start: int, end: int) -> str:
            if len(set(table[start:end])) == 1:
                return self.text(table[start]).source
            middle = (start + end) // 2
            return f"({place} < {middle} ? {search(start, middle)} : {search(middle, end)})"

        place = self._named(f"({index} < 0 ? {index} + {len(table)} : {index})")
        kind = "int" if all(self.text(value).kind == "int" for value in table) else "double"
        return _Text(search(0, len(table)), kind)
