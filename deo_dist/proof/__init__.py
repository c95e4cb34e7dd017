"""Evidence, certificates and their checks. Nothing here knows how a search found them."""
