"""The entry points, their options, and the one time loop."""
