"""Measurements against peers and published values. docs/benchmarks.md has the commands and the results."""
