"""Confidence limits, as pure functions of the data."""
