"""Linear solvers for a generator: GTH elimination by levels or by dissection, and iteration."""
