"""Routes that solve Riccati equations, and need no SDP solver."""
