"""Certified lower bounds: formulations of the network's physics, bound tightening, and solver adapters."""

__all__: list[str] = []
