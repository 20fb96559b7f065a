"""What the sensors measure, each written once: the filter, the starts and the smoother share these."""
