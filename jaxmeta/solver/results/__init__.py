"""What is found by solving: resonances, orders, modes, fields and errors."""
