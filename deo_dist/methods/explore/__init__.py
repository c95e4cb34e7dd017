"""Searching where nothing can be proven: local models at every scale, and races between designs."""
