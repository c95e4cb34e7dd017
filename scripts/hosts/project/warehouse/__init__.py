"""A package whose simulator needs more files than its imports at the top reveal."""
