"""What is measured to choose the parameters that the user left out, and how they back off."""
