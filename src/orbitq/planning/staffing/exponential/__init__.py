"""The one special case of staffing: a center whose handle time, patience and redial delay are exponential.

A plan tries several numbers of agents in every interval. The general solver gives each value of the orbit its
own states, and takes seconds for one such try at a large center. Here the orbit is carried as a few moments,
and a try takes milliseconds. `benchmarks/staffing.py` measures both, and the tests hold one against the
other. A model with any other part goes to the general simulator (see `staffing.models`).
"""
