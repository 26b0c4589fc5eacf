"""The machine around us: optional packages, files and the terminal."""
