"""How any question runs. Nothing here knows which question it is."""
