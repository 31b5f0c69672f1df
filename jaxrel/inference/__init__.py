"""From a model and its readings to a posterior: `fit`, the sequential loop and the back ends."""
