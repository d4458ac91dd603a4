"""Finding a Lyapunov function whose drift satisfies the linear forms of `covering`, and checking it."""
