"""The error: its norms, its indicator and estimate, validation, its budget, and truncation."""
