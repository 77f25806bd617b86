"""Array types, pytree helpers, and linear algebra for very many small matrices."""
