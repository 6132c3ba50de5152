"""Importing this makes runs use the rows. The tests' small problems would be solved in full."""

from dolfinx_tdbcur.method.control import costs

WEIGHED = costs.pays
costs.pays = lambda *_: True
