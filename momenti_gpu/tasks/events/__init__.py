"""Events: where named shapes occur in new data, when they compete and may not occur at all."""
