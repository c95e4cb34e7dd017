"""Read times from users' data files."""
