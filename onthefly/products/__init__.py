"""What a product is written with: its declaration, and what the driver hands it."""
