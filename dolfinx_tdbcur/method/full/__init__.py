"""The full-order model: some samples in full, their snapshots and POD, and all samples in full."""
