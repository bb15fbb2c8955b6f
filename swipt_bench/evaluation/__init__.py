"""Running policies on scenarios, in this process or on workers."""
