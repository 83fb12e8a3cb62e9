"""The rivals: the Kalman rule, the clock, timeouts and stochastic triggers."""
