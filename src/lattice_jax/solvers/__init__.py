"""Root finding, linear algebra, global search and quadrature. Nothing here knows about rods."""
