"""One file a method. The package itself exports them all."""
