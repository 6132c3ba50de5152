"""Predictions for new samples, from the model that a run has kept."""
