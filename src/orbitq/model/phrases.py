"""Numbers as a reader would say them."""

import math

from orbitq.model.expressions.terms import Scalar, Term


def rounded(value: float, digits: int = 4) -> str:
    """A number to a few digits, with whole thousands written out."""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """A share to three digits, which reads 100% only if it is."""
    if not math.isfinite(share):
        return rounded(share)
    if 0 < share < 1e-5:
        return "< 0.001%"
    return "> 99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{rounded(100 * share, 3)}%"


def so_many(number: float, noun: str) -> str:
    return f"unlimited {noun}s" if math.isinf(number) else f"{number:,.0f} {noun}{'s' * (number != 1)}"


def the_rate(rate: Scalar) -> str:
    return "a rate that depends on the state" if isinstance(rate, Term) else f"the rate {rounded(rate)}"


def the_share(chance: Scalar) -> str:
    """As in "30% of those who abandon"."""
    return "some, by the state," if isinstance(chance, Term) else "all" if chance == 1 else percent(chance)


def told_apart(a: float, b: float, equal: bool) -> tuple[str, str]:
    """Two numbers with enough digits to tell them apart, unless they are `equal`."""
    digits = next((n for n in range(6, 16) if equal or f"{a:.{n}g}" != f"{b:.{n}g}"), 16)
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def growing(critical: bool) -> str:
    return "wanders without bound" if critical else "grows without bound"
