"""The lower envelope of downtime reduction, which both the search and `deo verify` minimise."""
