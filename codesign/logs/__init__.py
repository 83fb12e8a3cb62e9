"""Tables that loggers write, read into regular samples."""
