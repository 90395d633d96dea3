"""Speed, memory and start-up benchmarks: python -m benchmarks --help."""
