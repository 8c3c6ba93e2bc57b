"""The default method, which chooses λ and σ from the data."""
