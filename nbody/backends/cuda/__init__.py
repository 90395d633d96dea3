"""The CuPy backend. Importing any of its modules imports CuPy."""
