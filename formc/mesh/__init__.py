"""Meshes: geometry, topology, tags, generators and refinement."""
