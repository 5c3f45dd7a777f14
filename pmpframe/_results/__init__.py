"""What is done with a result: a plain record, its readers, and `Solution` over them."""
