"""Several questions about one series, shown as one."""
