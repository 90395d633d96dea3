"""The nodes, the choice of backend, and the test of one against another."""
