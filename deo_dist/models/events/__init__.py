"""Event models: any system of integer states and events with conditions (Zhang and Matta's version 3)."""
