"""Where arrays live and programs run: one device, a mesh, or several processes."""
