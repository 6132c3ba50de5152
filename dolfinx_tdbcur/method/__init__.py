"""Implicit TDB-CUR: as published, and as a POD-greedy reduced basis that keeps a tolerance."""
