"""From a trace to typed values, aligned by label. Nothing else knows what a trace looks like."""
