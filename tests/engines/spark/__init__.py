"""`ps.spark` on real executors."""
