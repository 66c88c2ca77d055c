"""The outer loops: one file for each method that a user can name, and `solve`, which runs one."""
