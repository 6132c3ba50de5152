"""Bodies of time loops, and their oracle."""
