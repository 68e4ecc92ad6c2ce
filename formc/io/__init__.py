"""Mesh files, result files and plots."""
