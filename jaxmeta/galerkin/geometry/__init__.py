"""Tables as functions of a pattern's dimensions."""
