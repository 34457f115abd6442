"""What the user wants minimised, and its gradients."""
