"""Conic solver adapters, and the certificates that make their answers safe to prune on."""
