"""The linear solvers of the full solves, and that of the Jacobian which serves a whole window."""
