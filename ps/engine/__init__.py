"""The two ends of a job, and the loop that joins them within one process."""
