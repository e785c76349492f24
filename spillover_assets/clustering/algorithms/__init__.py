"""The clustering algorithms, among which `clustering.methods` chooses."""
