"""The receiver of time-stamped messages, from a program, a file or a broker."""
