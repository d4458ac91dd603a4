"""Solving a large chain on its likely states alone, whatever shape they have.

The chain is restricted to a *region*, and a jump that would leave it is dropped: it leads to a state r inside
instead. If p is the restricted chain's stationary distribution and h solves the whole chain's Poisson
equation for f, then the mean of f is off by

    the sum, over the dropped jumps from x to y, of  p(x) rate(x, y) (h(y) - h(r)).

Measured from any one state z, |h(x)| is at most the range of f times the mean time from x to z. So the error
is at most 2 × the dropped flow × the range of f × the longest such time, and the same without the range
bounds the probability that is left out.

`restriction` solves on a region, and `extrapolation` guesses a wider one from that. `return_time` and `bound`
give the error, and `solving` widens the region until it meets the tolerance. A poor guess costs only time.
"""
