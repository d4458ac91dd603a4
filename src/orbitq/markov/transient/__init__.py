"""Moving a distribution in time, by the finite state projection or by Galerkin projection."""
