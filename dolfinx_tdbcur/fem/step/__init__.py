"""One sample through the solves and assignments of a step, and the Jacobian of them all."""
