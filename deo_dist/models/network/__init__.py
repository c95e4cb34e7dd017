"""Queueing networks: classes of jobs, routes, shifts and shared resources."""
