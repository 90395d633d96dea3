"""Count the particle images that cross a cone in one drift, on CPUs and on GPUs."""
