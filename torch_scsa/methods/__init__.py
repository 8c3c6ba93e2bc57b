"""The methods, each of which runs steps to map a `Problem` to an `Outcome`. Private."""
