"""The default campaign: one corrected model from all batches, and next batches that are safe and informative."""
