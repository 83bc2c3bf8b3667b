"""From a formula's arrays to a solved stack. Nothing here builds a result or a summary."""
