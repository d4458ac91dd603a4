"""Whether there is a steady state, proven either way by a Lyapunov function.

`ratios` and `enclosure` bound the model's formulas on whole boxes of states, and `cells` covers the chain with
such boxes. `inequalities` turns the function's drift there into finitely many linear forms, which `lyapunov`
and `square` satisfy by `policy_iteration` or a `linear_program`. `search` tries them in turn, and `verdict`
and `wording` report. `reach` makes sure that the cut-offs leave out no region that attracts the chain.
"""

from orbitq.exact.stability.verdict import Outlook, assess, require_stable

__all__ = ["Outlook", "assess", "require_stable"]
