"""The commands that users run. Each module is one command, shared by Python and the command line."""
