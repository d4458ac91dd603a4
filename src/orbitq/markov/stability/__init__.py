"""Whether there is a steady state, proven either way by a Foster-Lyapunov function.

`ratios` and `enclosure` bound the model's formulas on whole boxes of states, and `cells` covers the chain
with such boxes. `inequalities` turns the function's drift there into finitely many linear forms. Given the
function's `weights`, `policy_iteration` finds its term for each cell, and `lyapunov` checks the theorems'
conditions; `square` does both for quadratic functions. `search` tries them in turn for `certificates`, and
`verdict` and `wording` report. `reach` makes sure that the cut-offs leave out no region that attracts the
chain. docs/background/exact.md states the theorems.
"""

from orbitq.markov.stability.reach import Reach
from orbitq.markov.stability.verdict import Outlook, assess, require_stable

__all__ = ["Outlook", "Reach", "assess", "require_stable"]
