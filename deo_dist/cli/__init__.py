"""The `deo` command: parse, call the library, print."""
