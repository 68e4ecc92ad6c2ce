"""Vectors and matrices whose rows may be shared among ranks, and the sums over them."""
