"""From a form to the text of a NumPy module: check, factorise, pull back, plan, emit. See `driver`."""
