"""Benchmarks: expanding an experiment into runs, spreading them over workers, and comparing them."""
