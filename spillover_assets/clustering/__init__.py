"""Graph in, labels out."""
