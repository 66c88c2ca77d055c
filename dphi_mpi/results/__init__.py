"""Result folders: store and verify."""
