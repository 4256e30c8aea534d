"""From goals and what can be built, to a design: first with ideal sheets, and then in full wave."""
