"""The reduced model of a window: its rows, its equations, their solver, and the kept surrogate."""
