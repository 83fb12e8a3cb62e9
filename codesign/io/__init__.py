"""Problem, design and log files, and exports to devices."""
