"""Time schemes as tables of stages, and the grid of times."""
