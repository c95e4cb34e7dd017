"""The published methods and general-purpose optimisers that `deo` is compared with."""
