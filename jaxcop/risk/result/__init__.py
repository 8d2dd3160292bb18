"""A forecast's figures, and what is made from them."""
