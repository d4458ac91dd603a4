"""Questions that take many answers: comparing methods, sweeps, optima and sensitivities."""
