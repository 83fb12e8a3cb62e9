"""A promise put to the test of simulation."""
