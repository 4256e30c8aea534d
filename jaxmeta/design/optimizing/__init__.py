"""Goals as a loss, and the searches that meet them."""
