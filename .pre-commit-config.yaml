# These use the tools in .venv, so they are CI's versions: pip install -e ".[lint]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: import-rules
        name: import rules
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
      - id: manual
        name: the manual's parameters and columns
        entry: .venv/bin/python -m onthefly.parameters.manual docs
        language: system
        files: ^onthefly/.*(schema|parameters)\.py$
        pass_filenames: false
