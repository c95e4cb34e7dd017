"""Times from the files that users have."""
