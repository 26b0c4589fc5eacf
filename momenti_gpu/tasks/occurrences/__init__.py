"""Every place where a given shape occurs: `find_occurrences`."""
