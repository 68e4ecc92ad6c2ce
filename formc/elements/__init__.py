"""Reference cells, elements and quadrature rules: a thin layer over Basix."""
