"""Between the library's objects and gRPC."""
