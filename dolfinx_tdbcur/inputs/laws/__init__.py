"""Probability laws of the random inputs, and draws from them."""
