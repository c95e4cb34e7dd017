"""The engine: one run of a method, a series of runs, and tests on fresh replicates."""
