"""Speed beside other implementations, growth with size, and bytes on a real link."""
