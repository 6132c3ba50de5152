"""Probabilities of rare events, by importance sampling through the kept model."""
