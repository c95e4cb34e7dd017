"""Arrays, compiled loops and HiGHS: the numerical tools that the other packages share."""
