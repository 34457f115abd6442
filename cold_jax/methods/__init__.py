"""One file a method, each exported by `cold_jax` itself. Files that begin with an underscore hold what they share."""
