"""`--confidence`: a design that truly meets its targets, and a bound on the true optimum."""
