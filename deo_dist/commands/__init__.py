"""What users run. Each module is one command, the same from Python and from the terminal."""
