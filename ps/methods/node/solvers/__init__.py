"""What a node does with each order: orders in, reports out."""
