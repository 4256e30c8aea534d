"""Design files: reading them, saving them, and what is made from them."""
