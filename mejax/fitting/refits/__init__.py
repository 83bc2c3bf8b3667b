"""Many fits like one regression, as one batch: by groups, by resamples, or by assumed errors."""
