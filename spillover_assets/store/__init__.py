"""The stored events: which part of a source each came from, whether it counts, and the sums over them."""
