"""Active learning: where to call an external solver, so that its surrogate can answer a question."""
