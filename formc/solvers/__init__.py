"""Linear, nonlinear, time-dependent and eigenvalue problems: thin drivers over SciPy and PyAMG."""
