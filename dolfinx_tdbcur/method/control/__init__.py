"""The controllers of the window and of the step, and the costs that they weigh."""
