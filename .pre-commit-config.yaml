# The linters of .ci/run. They come from the active environment (the `lint` extra), so a hook and
# CI's command are the same program, and mypy sees the installed dependencies.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
        require_serial: true
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(dphi_mpi/|pyproject\.toml$)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        entry: lint-imports
        language: system
        files: ^(dphi_mpi/|pyproject\.toml$)
        pass_filenames: false
