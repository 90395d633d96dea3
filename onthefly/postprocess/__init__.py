"""What is made again from a run's files: mocks, associations and trees."""
