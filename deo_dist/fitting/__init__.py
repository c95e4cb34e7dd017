"""From an event log to a study, and the check of that study against the log."""
