"""A session is dear, so these tests share one."""
