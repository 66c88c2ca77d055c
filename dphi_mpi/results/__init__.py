"""Result folders: store, export, verify."""
