"""Load what users provide: the tables that they write, and their code and files."""
