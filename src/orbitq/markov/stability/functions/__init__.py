"""Finding a Lyapunov function that satisfies those linear forms, and checking it."""
