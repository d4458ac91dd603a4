"""Importance functions: formulas of the state that grow as a rare condition comes nearer.

Splitting is right on average with any such *score*, but only a good one makes it quick. The distance to the
condition may be flat for long, as that to `queue >= 10` is while servers are free. So the crowd is added to
it, with several weights, and trial runs choose among them.
"""

import math

from orbitq.arrays import Ints
from orbitq.model.expressions.terms import Scalar, Term, apply, ordered, select, substitute, variables_of

_WEIGHTS = (1e-3, 0.5, 2.0)  # of the crowd, where the distance has the weight 1

Distances = tuple[Scalar, Scalar]  # to where a formula is true, and to where it is false


def _least(a: Scalar, b: Scalar) -> Scalar:
    return b if a == math.inf else a if b == math.inf else apply("min", a, b)


def _sum(a: Scalar, b: Scalar) -> Scalar:
    return math.inf if math.inf in (a, b) else a + b


def _beyond(a: Scalar, b: Scalar, strictly: bool) -> Scalar:
    """The distance to where a is below b, or at most b."""
    return apply("max", a - b, 0.0) + (0.5 * apply(">=", a, b) if strictly else 0.0)


def distance(condition: Scalar) -> Scalar:
    """How far the state is from one in which the condition holds. Conditions joined by `and` add up."""
    logical: dict[Term, Distances] = {}

    def of(value: Scalar) -> Distances:
        if not isinstance(value, Term):
            return (0.0, math.inf) if value else (math.inf, 0.0)
        return logical.get(value) or (apply("==", value, 0.0), apply("abs", value))

    for term in ordered([condition]):
        name, arguments = term.operation, term.arguments
        if name in ("<", "<="):
            a, b = arguments
            logical[term] = _beyond(a, b, name == "<"), _beyond(b, a, name == "<=")
        elif name in ("==", "!="):
            a, b = arguments
            differs, equals = of(a if b == 0 else a - b)
            logical[term] = (equals, differs) if name == "==" else (differs, equals)
        elif name == "select":
            test, then, otherwise = arguments
            # `a and b` is select(a, b, a), whose second branch can only be false. `a or b` mirrors that.
            first, second = of(1.0 if then is test else then), of(0.0 if otherwise is test else otherwise)
            true, false = (_least(_sum(of(test)[0], first[k]), _sum(of(test)[1], second[k])) for k in (0, 1))
            logical[term] = true, false
        elif name in ("*", "min", "max") and all(each in logical for each in arguments):
            (a, not_a), (b, not_b) = map(of, arguments)
            either = name == "max"
            logical[term] = (
                (_least(a, b), _sum(not_a, not_b)) if either else (_sum(a, b), _least(not_a, not_b))
            )
    return of(condition)[0]


def scores(condition: Scalar, crowd: Scalar, usual: Ints) -> list[Scalar]:
    """The scores to try, each infinite where the condition holds. `usual` is a typical state."""
    gap, state = distance(condition), dict(enumerate(map(float, usual)))
    [here] = substitute([gap], state)
    slopes = {k: here - substitute([gap], state | {k: state[k] + 1})[0] for k in variables_of([gap])}
    known = {k: slope for k, slope in slopes.items() if isinstance(slope, float) and math.isfinite(slope)}
    unit = max(map(abs, known.values()), default=0.0) or 1.0
    sign = -1.0 if sum(known.get(k, 0.0) for k in variables_of([crowd])) < 0 else 1.0
    weights = _WEIGHTS if len(variables_of([crowd, gap])) > 1 else _WEIGHTS[:1]
    return [select(condition, math.inf, crowd * (sign * weight) - gap * (1 / unit)) for weight in weights]
