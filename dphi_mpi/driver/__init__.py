"""From settings to outcome: `specification` builds a problem, `attempt` solves and checks it, and
`run` adds the folder, the console and signal handling.
"""
