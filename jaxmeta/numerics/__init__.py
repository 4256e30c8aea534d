"""Arrays, small linear solves, descent and devices. Nothing here knows about waves."""
