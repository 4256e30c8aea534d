"""What the solved currents do beyond the four ports: lobes, losses, fields and the currents themselves."""
