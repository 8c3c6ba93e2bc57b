"""The steps of `posterior`: Gibbs moves, and the posterior of a signal in white noise."""
