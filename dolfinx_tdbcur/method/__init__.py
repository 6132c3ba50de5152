"""Implicit TDB-CUR: columns, basis, rows, audit, compression."""
