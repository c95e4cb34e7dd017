"""A second simulator of networks, in plain Python, from docs/network-rules.md. It uses no kernel code."""
