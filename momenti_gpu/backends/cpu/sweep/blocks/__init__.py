"""Rules out hundreds of pairs at a time, by one short product of bytes."""
