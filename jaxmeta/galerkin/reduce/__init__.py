"""The fourth stage: the reduced basis method, on a basis that is refined until the answers settle."""
