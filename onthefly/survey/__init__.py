"""From the galaxies on a light cone to a survey's data and randoms."""
