"""Text, tables and drawings as other programs write them. Nothing here knows about stacks."""
