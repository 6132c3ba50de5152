"""Time schemes as tables of stages, the grid of times, and the control of steps."""
