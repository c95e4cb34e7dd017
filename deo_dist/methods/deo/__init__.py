"""The default method: find a good design, then rule out every better one."""
