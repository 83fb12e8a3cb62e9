"""Questions that need both designs and runs."""
