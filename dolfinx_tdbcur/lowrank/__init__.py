"""Factors, point selection and CUR, on arrays and MPI alone."""
