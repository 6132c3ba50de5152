"""Reads tables of samples from files."""
