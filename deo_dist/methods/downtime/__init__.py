"""Methods for downtime reduction, where the makespan is convex in the decisions."""
