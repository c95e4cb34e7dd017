"""Fit a study to an event log, and check the study against that log."""
