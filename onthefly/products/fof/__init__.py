"""Plain friends-of-friends groups."""
