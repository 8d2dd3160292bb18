"""Special functions, root finding, optimisation, quadrature and ordering. Knows no statistics."""
