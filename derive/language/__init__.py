"""The model language: from a document of strings and numbers to SymPy expressions."""
