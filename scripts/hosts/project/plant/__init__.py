"""A package with a simulator and a method, whose modules import each other at the top."""
