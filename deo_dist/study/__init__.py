"""The schema of a study, its file format and its random streams."""
