"""Small Hermitian kernels, root finders and quadrature. Nothing here knows about rods."""
