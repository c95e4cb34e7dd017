"""Shift schedules, by the exact-cuts paper's own loop: a master, dominating systems, and cuts on staffing."""
