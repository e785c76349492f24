"""A synthetic social product, with a feature whose true effect is known."""
