"""Clean: take from the residual what is neither an echo nor noise. A cleaner runs again when an echo has changed."""
