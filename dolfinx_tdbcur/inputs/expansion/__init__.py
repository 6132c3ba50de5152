"""The Karhunen-Loeve expansion of a random field."""
