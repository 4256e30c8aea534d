"""Drawing a free-form pattern: a search among pixels, judged and corrected by the solver."""
