"""Code that exists only to open the folders of earlier releases. New runs never use it."""
