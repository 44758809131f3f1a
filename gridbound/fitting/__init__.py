"""Learning stochastic models from time series, and choosing among them."""
