"""Checkpoints and kept models in files, and what tells their problem from another."""
