"""Studies: folders that hold a model, its settings and its readings."""
