"""Schemes, the low-rank step, its error control, and the time loop."""
