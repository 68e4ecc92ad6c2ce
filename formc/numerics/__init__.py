"""The values of SymPy expressions on arrays, also where plain doubles overflow or divide zero by zero."""
