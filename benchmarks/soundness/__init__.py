"""Design for random plants, and check every certificate with code of its own."""
