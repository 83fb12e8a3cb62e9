"""Sharing one budget among several sensors."""
