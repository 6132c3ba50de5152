"""Reference problems, the plain DOLFINx loop, and measurements against it.

Run a measurement from the project's root, as ``python -m benchmarks.speed``.
"""
