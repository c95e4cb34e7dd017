"""Queueing networks: classes of jobs, routes, shifts and shared resources.

numba's cache sees only edits to kernel.py. After changing what it calls, delete this folder's __pycache__.
"""
