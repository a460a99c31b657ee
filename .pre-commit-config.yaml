# run.sh defines the linters and makes their environment, so a commit is checked as `./run.sh test` checks it.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff check, ruff format, mypy, import-linter and lintr
        entry: ./run.sh lint
        language: system
        files: \.(py|R)$|^pyproject\.toml$|\.lintr$
        pass_filenames: false
