"""Independent twins and small tools that the tests share."""
