"""What a user describes: the schema, its files and its random streams."""
