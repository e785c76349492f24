"""Work that reads a project or makes one, and stores nothing in its warehouse."""
