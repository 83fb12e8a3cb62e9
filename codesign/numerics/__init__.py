"""Matrix equations, sampling and searches. Nothing here knows of plants or designs."""
