"""From UFL forms to terms that can be compiled: by block, by mesh and by quadrature."""
