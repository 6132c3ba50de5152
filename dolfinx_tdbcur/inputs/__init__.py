"""Samples of the random inputs: tables, random fields, Karhunen-Loeve expansions."""
