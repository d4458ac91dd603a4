"""Whether there is a steady state, proven either way by a Foster-Lyapunov function.

`covering` covers the chain with finitely many cells, and turns the function's drift on them into linear
forms. `functions` finds a function that satisfies those forms, and checks the theorems' conditions. `search`
tries the kinds of function in turn for `certificates`, and `verdict` and `wording` report the outcome.
`reach` makes sure that the cut-offs leave out no region that attracts the chain.

A *long* variable is one that needs a cut-off, and a state is *far* if a long variable is past a chosen value.
An *escape* is a certificate of instability. docs/background/exact.md states the theorems.
"""

from orbitq.markov.stability.reach import Reach
from orbitq.markov.stability.verdict import Outlook, assess, certify, require_stable

__all__ = ["Outlook", "Reach", "assess", "certify", "require_stable"]
