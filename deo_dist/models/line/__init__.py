"""Serial lines of parallel-server stages with finite buffers."""
