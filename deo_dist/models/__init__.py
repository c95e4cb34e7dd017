"""Models turn a design and a replicate into metrics. They know nothing of search, Ray or files."""
